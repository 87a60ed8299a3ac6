"""Batteries on Modbus TCP: what all of them share, and those described by a register map."""
