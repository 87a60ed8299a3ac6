"""Files and price feeds, read into models."""
