"""The boundary integrals of one layer: kernels, the periodised source and quadrature. Nothing here knows the physics."""
