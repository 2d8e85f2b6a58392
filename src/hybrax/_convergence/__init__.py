"""Distances between runs, and sweeps over the strip width and the step."""
