"""Problem files: a stack, a wave, and if wanted a sweep or a design, in TOML. Nothing in one is executed."""
