"""A central system for chargers that speak OCPP 1.6J or 2.0.1."""
