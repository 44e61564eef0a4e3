"""Turning Python into machine code: numba for our own kernels, JAX for users' functions."""
