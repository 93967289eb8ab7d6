"""Compiling kernels with little work, ahead of need, and only once."""
