"""What the daemon says about itself: status and metrics."""
