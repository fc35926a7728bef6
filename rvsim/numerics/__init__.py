"""Compiled kernels. They take arrays and numbers, and know nothing of the rest of rvsim."""
