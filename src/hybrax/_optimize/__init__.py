"""Trajectory optimisation: an augmented Lagrangian, descended on the relaxation and the limit."""
