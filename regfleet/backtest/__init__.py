"""The aggregator, on history."""
