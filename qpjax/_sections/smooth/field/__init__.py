"""The field that smooth faces give."""
