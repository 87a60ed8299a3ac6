"""Each block's account, each device's share, and statements."""
