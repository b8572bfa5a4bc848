"""Smooth curved faces, by boundary integrals on a grid, with the zeta correction and the block LU."""
