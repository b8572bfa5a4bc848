"""What the user describes: surfaces, stacks, waves and materials, and the checks on them."""
