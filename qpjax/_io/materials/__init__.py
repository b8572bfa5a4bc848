"""Readers of material files: the refractiveindex.info database, and tables of n and k."""
