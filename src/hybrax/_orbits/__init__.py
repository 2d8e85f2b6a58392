"""Periodic orbits by shooting, their stability, and their continuation in a parameter."""
