"""Every two seconds: from a target and telemetry to a setpoint for each device."""
