"""The distribution of the observations given each posterior draw, in NumPy."""
