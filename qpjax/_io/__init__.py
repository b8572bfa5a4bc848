"""Every reader, writer and stored format."""
