"""Fields in space, from the traces on the faces."""
