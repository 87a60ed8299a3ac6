"""What a daemon is given by its machine: settings, a clock, a bus, systemd and files."""
