"""Hop rates, kernels, and the kernels' integrals over cells."""
