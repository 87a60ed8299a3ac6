"""Signal in, device table, setpoints out."""
