"""The aggregator, live: MQTT, schedule, solver process, store, metrics and HTTP."""
