"""Patterns and layouts in files."""
