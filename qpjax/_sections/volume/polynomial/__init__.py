"""Ellipses and rectangles that do not touch, by a volume integral equation with polynomials on each.

A patterned layer is a flat layer with a *current* P = (k^2 inside - k^2 of the layer) E in its shapes. Order by order,
the flat stack's Green's function is one-dimensional, and gives the field of that current. The equation is Galerkin's,
so it conserves power, and an amplitude's error is about the square of the field's.
"""
