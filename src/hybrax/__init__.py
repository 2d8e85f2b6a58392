"""Differentiable simulation of hybrid dynamical systems, through impacts, sliding and Zeno."""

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
    "simulate",
]

_TOOLS = {
    "relax": "_relaxed.relax",
    "sensitivity": "_analysis.sensitivity",
    "linearize": "_analysis.linearize",
    "saltation": "_analysis.saltation",
    "distance": "_analysis.distance",
    "sweep": "_analysis.sweep",
    "periodic_orbit": "_analysis.orbit",
    "continuation": "_analysis.continuation",
    "optimize": "_analysis.optimize",
    "ensemble": "_analysis.ensemble",
}


def __getattr__(name: str) -> object:
    import importlib

    if name in ("models", "plot"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _TOOLS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_TOOLS[name]}"), name)
