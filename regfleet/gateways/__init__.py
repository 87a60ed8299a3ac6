"""The device side of the MQTT protocol."""
