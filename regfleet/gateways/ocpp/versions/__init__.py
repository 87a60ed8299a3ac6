"""What to say in each version of OCPP."""
