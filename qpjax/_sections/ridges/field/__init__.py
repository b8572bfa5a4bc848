"""The field within sections of ridges."""
