"""Batteries that speak SunSpec over Modbus TCP."""
