"""The programs behind each bid. They import cvxpy, so the daemon runs them apart."""
