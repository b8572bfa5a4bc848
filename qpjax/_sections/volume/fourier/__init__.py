"""Any outline and any map of pixels, by Fourier modes in the plane, FFTs and GMRES.

The equations are the weak form of curl curl E = k^2 E in each patterned layer. Li's rule holds without a matrix: with P
a smooth tensor that projects on the walls' normal, the normal part d of k^2 E is a further unknown, and

    k^2 E = k^2 (1 - P^2) E + P d,    d / k^2 = P E.

Any P is consistent, and the product is symmetric, so power is conserved.
"""
