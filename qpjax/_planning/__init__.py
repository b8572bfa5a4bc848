"""From a problem and a tolerance to the numerical settings, in NumPy, before anything is compiled."""
