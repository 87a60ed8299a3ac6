"""A DNP3 outstation that takes the signal and reports the response. See docs/bridge.md."""
