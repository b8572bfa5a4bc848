"""Resolutions, their cost, the error estimate, and the one policy for refining."""
