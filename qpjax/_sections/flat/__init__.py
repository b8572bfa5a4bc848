"""Flat layers: isotropic media, crystals and elastic solids."""
