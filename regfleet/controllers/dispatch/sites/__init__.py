"""Grid connections: their limits, meters and peaks."""
