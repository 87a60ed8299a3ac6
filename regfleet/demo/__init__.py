"""A broker, a simulated fleet, a signal and the real daemon, in step on a faster clock."""
