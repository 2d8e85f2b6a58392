"""Periodic orbits by shooting, and their stability."""

from .periodic import periodic_orbit
from .result import Orbit

__all__ = ["Orbit", "periodic_orbit"]
