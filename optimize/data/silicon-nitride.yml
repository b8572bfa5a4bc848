# The Sellmeier fit of K. Luke, Y. Okawachi, M. R. E. Lamont, A. L. Gaeta and M. Lipson, Opt. Lett. 40, 4823 (2015).
# From the refractiveindex.info database (CC0).
DATA:
  - type: formula 1
    wavelength_range: 0.310 5.504
    coefficients: 0 3.0249 0.1353406 40314 1239.842
