"""The schedule of gates, the solver process, and sending offers."""
