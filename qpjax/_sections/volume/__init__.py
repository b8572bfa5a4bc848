"""Pillars, holes and patterns: layers between two flat faces whose medium varies in the plane.

Each such layer is a section, whose sides are its two *lids*. Its unknown is E throughout its volume, in polynomials of
the height. In the plane there are two bases: polynomials on each shape, and Fourier modes.
"""
