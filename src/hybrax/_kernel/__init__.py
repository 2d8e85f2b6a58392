"""Runs a data-dependent loop as one compiled kernel that JAX can batch and differentiate."""
