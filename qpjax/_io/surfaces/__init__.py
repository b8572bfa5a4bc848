"""Measured height maps and line scans, and surfaces for other programs."""
