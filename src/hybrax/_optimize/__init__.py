"""Trajectory optimisation: an augmented Lagrangian, descended on the relaxation and the limit."""

from .entry import optimize
from .optimum import Optimum

__all__ = ["Optimum", "optimize"]
