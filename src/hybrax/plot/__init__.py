"""Figures of solutions. They need Matplotlib, which comes with the `plot` extra.

Each function draws on the axes it is given, or on a new figure, and returns the axes.
"""

from ._trajectories import phase_portrait, time_series

__all__ = ["phase_portrait", "time_series"]
