"""Rules for integrals over a face: the trapezoid sum and its two local corrections."""
