"""Sections of ridges with corners: Green's identity in each region, on panels graded toward the corners."""
