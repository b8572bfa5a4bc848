"""Ridges with corners: Green's identity in each region, on panels graded toward the corners.

A point is the complex number x + i z, in periods. Each wavenumber along y is a problem of its own, called a *slice*.
"""
