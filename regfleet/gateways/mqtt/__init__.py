"""Devices that speak MQTT in their own way, described by a mapping."""
