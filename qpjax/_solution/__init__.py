"""The public solve and what it returns."""
