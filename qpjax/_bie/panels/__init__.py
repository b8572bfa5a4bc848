"""Boundary integrals on panels, for ridges with corners. A point is the complex number x + i z, in periods."""
