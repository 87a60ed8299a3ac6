"""What is known of each station and its connectors."""
