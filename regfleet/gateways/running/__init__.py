"""A gateway at work, whatever its devices speak."""
