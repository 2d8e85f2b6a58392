"""Follows a periodic orbit through a parameter."""

from .branch import Branch
from .follow import continuation

__all__ = ["Branch", "continuation"]
