"""Differentiable simulation of hybrid dynamical systems, through impacts, sliding and Zeno."""

import importlib as _importlib
import typing as _typing

from ._analysis.continuation import continuation
from ._analysis.distance import distance
from ._analysis.ensemble import ensemble
from ._analysis.linearize import linearize
from ._analysis.optimize import optimize
from ._analysis.orbit import periodic_orbit
from ._analysis.saltation import saltation
from ._analysis.sensitivity import sensitivity
from ._analysis.sweep import sweep
from ._integrate.tableaus import RK4, Dopri8, Euler, Heun, Tsit5
from ._model.controls import PiecewiseConstant, PiecewiseLinear
from ._model.outcomes import EventKind, Result
from ._model.shapes import Affine, Plane, Polytope
from ._model.systems import Edge, HybridSystem, SwitchedSystem
from ._relaxed.relax import relax
from ._relaxed.warning import UnderResolvedWarning
from ._simulate.simulate import simulate
from ._simulate.solution import Solution
from ._simulate.throw import SimulationError

__all__ = [
    "RK4",
    "Affine",
    "Dopri8",
    "Edge",
    "Euler",
    "EventKind",
    "Heun",
    "HybridSystem",
    "PiecewiseConstant",
    "PiecewiseLinear",
    "Plane",
    "Polytope",
    "Result",
    "SimulationError",
    "Solution",
    "SwitchedSystem",
    "Tsit5",
    "UnderResolvedWarning",
    "continuation",
    "distance",
    "ensemble",
    "linearize",
    "optimize",
    "periodic_orbit",
    "relax",
    "saltation",
    "sensitivity",
    "simulate",
    "sweep",
]

if _typing.TYPE_CHECKING:
    from . import models as models
    from . import plot as plot
else:

    def __getattr__(name: str) -> object:
        # Both are loaded on first use: `plot` needs Matplotlib, and `models` imports this module.
        if name in ("models", "plot"):
            return _importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
