"""A DNP3 outstation that takes the signal and reports the response. See docs/how-to/bridge.md."""
