"""The market: its rules, its signal, its prices and what it pays."""
