"""The drivers' page. It faces the internet, and knows the daemon only through the broker."""
