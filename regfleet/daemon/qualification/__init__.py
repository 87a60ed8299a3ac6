"""The market's test that admits a fleet."""
