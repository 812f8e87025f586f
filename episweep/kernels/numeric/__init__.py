"""A model worked out with NumPy, without compiling it."""
