"""The boundary integrals of one layer: kernels, the periodised source and quadrature. They know no physics."""
