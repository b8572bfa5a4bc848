"""The working cell, its Rayleigh orders, and the conditions that join two media."""
