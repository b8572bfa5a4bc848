"""The equations of a whole stack, their solution and its derivatives."""
