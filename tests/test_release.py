"""Programs written against release 0.1.0 still find what they call and read.

Signatures may gain optional parameters and defaults, and results may gain trailing fields.
"""

import dataclasses
import inspect
import operator

import pytest

import hybrax as hx

SIGNATURES = {
    "RK4": "",
    "Affine": "A, b=None",
    "Dopri8": "",
    "Edge": "source, target, guard, reset=None, *, enabled=None, arrival=None, name=None",
    "Euler": "",
    "Heun": "",
    "HybridSystem": "modes, edges=(), *, domains=None",
    "PiecewiseConstant": "ts, values",
    "PiecewiseLinear": "ts, values",
    "Plane": "normal, offset=0.0",
    "Polytope": "A, b",
    "SimulationError": "message, solution=None",
    "SwitchedSystem": "field, surfaces",
    "Tsit5": "",
    "continuation": (
        "system, x0, *, parameter, to, period, steps, params=None, start=None, bounds=None, "
        "max_step=None, max_points=500, **search"
    ),
    "distance": "system, a, b, *, params=None",
    "ensemble": "fn, batch, *, chunk_size=None, devices=None, progress=False",
    "linearize": "relaxed, x0, **run",
    "optimize": (
        "system, x0, *, t1, h, controls=None, running_cost=None, terminal_cost=None, "
        "terminal_constraint=None, bounds=None, mode=None, params=None, path_constraint=None, "
        "policy=None, free_x0=False, free_params=False, free_t1=False, t0=0.0, steps=None, "
        "integrator=RK4(), execution='both', eps=None, optimizer=None, max_iterations=10000, "
        "tol=None, constraint_tol=None, progress=False"
    ),
    "periodic_orbit": (
        "system, x0, *, period, steps, mode=None, params=None, forced=False, t0=0.0, "
        "control=None, integrator=RK4(), segments=None, tolerance=None, max_iterations=60, "
        "max_events=None"
    ),
    "relax": "system, eps, *, phi=sine, literal=False, warn=True",
    "saltation": "system, solution, event=None, *, params=None, control=None",
    "sensitivity": "system, x0, *, wrt='x0', **run",
    "simulate": (
        "system, x0, *, t1, h=None, steps=None, t0=0.0, mode=None, params=None, control=None, "
        "integrator=RK4(), save='steps', max_events=None, throw=True, progress=False"
    ),
    "sweep": (
        "system, x0, *, t1, eps, h, params=None, paired=False, reference=None, error=None, "
        "derivative=False, save=None, t0=0.0, mode=None, control=None, integrator=RK4()"
    ),
    "models.Example": (
        "system, *, x0, t1, h, params=None, mode=None, control=None, labels=None, period=None"
    ),
    "models.bouncing_ball": "**params",
    "models.buck_converter": "**params",
    "models.compass_gait": "**params",
    "models.double_pendulum": "**params",
    "models.friction_block": "**params",
    "models.relay": "**params",
    "models.rimless_wheel": "**params",
    "models.three_masses": "**params",
    "models.two_discs": "**params",
    "plot.bifurcation": (
        "branch, quantity='period', *, labels=None, ax=None, color=None, label=None"
    ),
    "plot.convergence": "sweep, along='h', *, derivative=False, ax=None, color=None, label=None",
    "plot.error_map": "sweep, *, derivative=False, ax=None",
    "plot.multipliers": "orbit, *, ax=None, color=None, label=None",
    "plot.orbit": "orbit, states=(0, 1), *, labels=None, ax=None, color=None, label=None",
    "plot.phase_portrait": (
        "solution, states=(0, 1), *, labels=None, ax=None, color=None, label=None"
    ),
    "plot.time_series": (
        "solution, states=None, *, labels=None, axes=None, color=None, label=None"
    ),
    "models.Example.simulate": "self, **overrides",
    "Sweep.rates": "self, along, *, derivative=False",
    "Relaxed.field": "self, t, x, u=None, p=None, *, mode=0",
}
FIELDS = {
    "Solution": "ts xs modes on_guard signs events result stats mode_names edge_names",
    "Branch": "parameter values orbits bifurcations reason message",
    "Bifurcation": "kind value orbit",
    "Sweep": "eps h errors derivative_errors results under_resolved floor derivative_floor",
    "History": "count cost violation eps",
    "Optimum": (
        "controls policy x0 params t1 control cost solution violations tolerances stationarity "
        "iterations rejected history"
    ),
    "Orbit": (
        "x0 mode period monodromy multipliers trivial spectral_radius stable undecided residual "
        "error solution"
    ),
    "Events": "count ts kinds edges before after",
    "Stats": "steps t edge resolving_h under_resolved",
}
ATTRIBUTES = {
    "Affine": "A b",
    "Branch": "ok x0s periods multipliers stable",
    "Edge": "source target guard reset enabled arrival name label",
    "HybridSystem": "mode_names edges modes domains edge_names",
    "Optimum": "ok violation message",
    "Orbit": "ok reason message",
    "PiecewiseConstant": "ts values",
    "PiecewiseLinear": "ts values",
    "Plane": "normal offset",
    "Polytope": "A b",
    "Relaxed": "system eps phi literal warn",
    "Solution": "ok message",
    "Sweep": "failed",
    "SwitchedSystem": "field surfaces",
}
CODES = {
    "EventKind": "JUMP SLIDE REST RELEASE",
    "Result": (
        "SUCCESS TERMINATED LEFT_DOMAIN NONFINITE ENDLESS_JUMPS MAX_EVENTS MAX_STEPS INVALID_INPUT"
    ),
}
EMPTY = inspect.Parameter.empty
POSITIONAL = inspect.Parameter.POSITIONAL_OR_KEYWORD


def parameters(text):
    function = eval(f"lambda {text}: None", {"RK4": hx.RK4, "sine": "sine"})
    return inspect.signature(function).parameters


def breaches(released, current):
    """The names of the parameters whose change could break a call."""
    found = []
    for position, (name, old) in enumerate(released.items()):
        new = current.get(name)
        if new is None or new.kind != old.kind:
            found.append(name)
        elif old.kind == POSITIONAL and list(current).index(name) != position:
            found.append(name)
        elif old.default is not EMPTY and not (name == "integrator" and new.default is None):
            if repr(getattr(new.default, "__name__", new.default)) != repr(old.default):
                found.append(name)
    required = [
        name for name, new in current.items() if new.default is EMPTY and "*" not in str(new)
    ]
    return found + [name for name in required if name not in released]


def fields(cls):
    names = cls._fields if issubclass(cls, tuple) else [f.name for f in dataclasses.fields(cls)]
    return [name for name in names if not name.startswith("_")]


@pytest.mark.parametrize("name", SIGNATURES)
def test_signature(name):
    current = inspect.signature(operator.attrgetter(name)(hx)).parameters
    assert breaches(parameters(SIGNATURES[name]), current) == []


@pytest.mark.parametrize(
    ("changed", "broken"),
    [
        ("a, b=1, d=0, *, e=0, c=2, **more", []),
        ("b, a, *, c", ["a", "b"]),
        ("a, *, b=1, c", ["b"]),
        ("a, b=1.0, *, c", ["b"]),
        ("a, b=1, *, d", ["c", "d"]),
    ],
)
def test_what_counts_as_a_breach(changed, broken):
    assert breaches(parameters("a, b=1, *, c"), parameters(changed)) == broken


@pytest.mark.parametrize("name", FIELDS)
def test_fields_keep_their_order(name):
    released = FIELDS[name].split()
    assert fields(getattr(hx, name))[: len(released)] == released


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_attributes(name):
    cls = getattr(hx, name)
    assert set(ATTRIBUTES[name].split()) <= {*fields(cls), *dir(cls)}


@pytest.mark.parametrize("name", CODES)
def test_codes_keep_their_numbers(name):
    released = CODES[name].split()
    assert [getattr(hx, name)[code] for code in released] == list(range(len(released)))


def test_errors_and_warnings_keep_their_bases():
    assert issubclass(hx.SimulationError, RuntimeError)
    assert issubclass(hx.UnderResolvedWarning, UserWarning)
