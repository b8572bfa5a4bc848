"""Smooth curved faces, by boundary integrals on a grid."""
