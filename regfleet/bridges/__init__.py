"""The grid operator's side. A bridge talks to the daemon only over MQTT."""
