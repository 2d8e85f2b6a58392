"""Differentiable simulation of hybrid dynamical systems, through impacts, sliding and Zeno."""

import importlib as _importlib
import typing as _typing

from ._convergence.distance import distance
from ._convergence.result import Sweep
from ._convergence.sweep import sweep
from ._ensemble.ensemble import ensemble
from ._model.controls import PiecewiseConstant, PiecewiseLinear
from ._model.mechanical import Contact, MechanicalSystem
from ._model.outcomes import AccuracyWarning, EventKind, Result, UnderResolvedWarning
from ._model.shapes import Affine, Plane, Polytope
from ._model.switches.library import assume_smooth
from ._model.systems import Edge, HybridSystem, SwitchedSystem
from ._model.triggers import At, Every, When
from ._optimize.history import History
from ._optimize.optimize import optimize
from ._optimize.optimum import Optimum
from ._optimize.options import Search
from ._orbits.branch import Bifurcation, Branch
from ._orbits.continuation import continuation
from ._orbits.curve import bifurcation_curve
from ._orbits.periodic import periodic_orbit
from ._orbits.phase import phase_response
from ._orbits.result import Orbit
from ._relaxed.relax import Relaxed, relax
from ._sensitivity.linearize import linearize
from ._sensitivity.lyapunov import Lyapunov, lyapunov
from ._sensitivity.saltation import saltation
from ._sensitivity.sensitivity import sensitivity
from ._simulate.simulate import simulate
from ._simulate.solution import Events, Solution, Stats, Switches
from ._simulate.state import StepperState
from ._simulate.stepper import Stepper, stepper
from ._simulate.throw import SimulationError
from ._solvers.implicit import Kvaerno5
from ._solvers.integrator import Integrator
from ._solvers.tableaus import RK4, Dopri8, Euler, Heun, Tsit5

__all__ = [
    "RK4",
    "AccuracyWarning",
    "Affine",
    "At",
    "Bifurcation",
    "Branch",
    "Contact",
    "Dopri8",
    "Edge",
    "Euler",
    "EventKind",
    "Events",
    "Every",
    "Heun",
    "History",
    "HybridSystem",
    "Integrator",
    "Kvaerno5",
    "Lyapunov",
    "MechanicalSystem",
    "Optimum",
    "Orbit",
    "PiecewiseConstant",
    "PiecewiseLinear",
    "Plane",
    "Polytope",
    "Relaxed",
    "Result",
    "Search",
    "SimulationError",
    "Solution",
    "Stats",
    "Stepper",
    "StepperState",
    "Sweep",
    "SwitchedSystem",
    "Switches",
    "Tsit5",
    "UnderResolvedWarning",
    "When",
    "assume_smooth",
    "bifurcation_curve",
    "continuation",
    "distance",
    "ensemble",
    "linearize",
    "lyapunov",
    "optimize",
    "periodic_orbit",
    "phase_response",
    "relax",
    "saltation",
    "sensitivity",
    "simulate",
    "stepper",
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
