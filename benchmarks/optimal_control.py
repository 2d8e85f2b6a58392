"""`optimize` from u = 0 with its defaults, a gait, and the cart-pole beside CasADi with IPOPT."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import hybrax as hx

from .measuring import Options, duration, in_turns, speed, table

# IPOPT's elements in each interval, and its widths of tanh.
WIDTHS = (1.0, 0.1, 0.01, 0.001)
LADDER = [(2, WIDTHS[:3]), (5, WIDTHS[:3]), (10, WIDTHS[:3]), (10, WIDTHS), (20, WIDTHS[:3])]
# Ours, from the defaults to a search that is local, as IPOPT's is, and rough.
SETTINGS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "h = 0.02": {"h": 0.02},
    "h = 0.05": {"h": 0.05},
    "h = 0.1, tol = 0.03, no further starts": {
        "h": 0.1,
        "tol": 0.03,
        "search": hx.Search(starts=0),
    },
}
GOOD_COST = 69.1  # There are many minima, and those above this are poor.


def _cart_pole(t: Any, x: Any, u: Any, p: Any) -> Any:
    c, s = jnp.cos(x[1]), jnp.sin(x[1])
    push, swing = u[0] + 0.1 * x[3] ** 2 * s - 2 * jnp.sign(x[2]), -0.981 * s
    cart = (push - c * swing) / (1.1 - 0.1 * c**2)
    return jnp.array([x[2], x[3], cart, 10 * swing - c * cart])


def _swung_up(x: Any, p: Any) -> Any:
    return 500 * x[0] ** 2 + 5000 * (x[1] - np.pi) ** 2 + 200 * (x[2] ** 2 + x[3] ** 2)


def _bounce(t: Any, x: Any, p: Any) -> Any:
    return x.at[1].set(x[3] - p * (x[1] - x[3]))


def _effort(t: Any, x: Any, u: Any, p: Any) -> Any:
    return u[0] ** 2


BLOCK, HOPPER, RUNNER = hx.models.friction_block(), hx.models.hopper(), hx.models.runner()
STANDING = np.isin(np.arange(10), [1, 4]) * (1 - HOPPER.params["g"] / HOPPER.params["stiffness"])
LANDED, POSE_WEIGHTS = STANDING + np.eye(10)[0], np.repeat([3000.0, 100.0], 5)
JUGGLING = {
    "system": hx.HybridSystem(
        {"air": lambda t, x, u, p: jnp.array([x[1], -9.81, x[3], u[0]])},
        [hx.Edge("air", "air", lambda t, x, p: x[2] - x[0], _bounce)],
    ),
    "x0": [0.5, 0.0, 0.0, 0.0],
    "t1": 2.0,
    "h": 0.01,
    "controls": np.zeros((20, 1)),
    "bounds": (-30, 30),
    "running_cost": _effort,
    "terminal_constraint": lambda x, p: x - jnp.array([1.0, 0.0, 0.0, 0.0]),
}
# The cart stays within 5 of the origin without being told to, which is checked.
PROBLEMS = {
    "Friction block": {
        "system": BLOCK.system,
        "x0": [0.0, 0.0],
        "t1": 2.0,
        "h": 0.01,
        "params": BLOCK.params,
        "controls": np.zeros((40, 1)),
        "running_cost": _effort,
        "terminal_constraint": lambda x, p: x - jnp.array([1.0, 0.0]),
    },
    "Juggling, restitution 0.8": JUGGLING | {"params": 0.8},
    "Juggling, restitution 0.5": JUGGLING | {"params": 0.5},
    "Hopper, from standing": {
        "system": HOPPER.system,
        "x0": STANDING,
        "t1": 1.2,
        "h": 0.01,
        "params": HOPPER.params,
        "controls": np.zeros((12, 2)),
        "bounds": ([-8, -30], [8, 30]),
        "running_cost": lambda t, x, u, p: u[0] ** 2 + 0.1 * u[1] ** 2,
        "terminal_cost": lambda x, p: POSE_WEIGHTS @ (x - LANDED) ** 2,
    },
    "Cart-pole": {
        "system": _cart_pole,
        "x0": [1.0, 0.0, 0.0, 0.0],
        "t1": 4.0,
        "controls": np.zeros((20, 1)),
        "bounds": (-30, 30),
        "running_cost": lambda t, x, u, p: 0.01 * x[0] ** 2 + u[0] ** 2,
        "terminal_cost": _swung_up,
    },
}


def _solver(name: str, setting: Any = ()) -> Callable[[], Any]:
    """A call that gives the cost that the solver claims, and its controls."""
    if name == "IPOPT":
        from .collocation import cart_pole

        return cart_pole(*setting)
    warnings.simplefilter("ignore", hx.AccuracyWarning)

    def solve() -> Any:
        best = hx.optimize(**PROBLEMS[name] | dict(setting))
        assert abs(np.asarray(best.solution.xs)[:, 0]).max() <= 5
        return float(best.cost) if best.ok else np.nan, best.controls

    return solve


def _gait() -> Callable[[], float]:
    """A call that gives the period of the runner, in absolute coordinates and at a given energy."""

    def energy(x: Any, p: Any) -> Any:
        return (x[2] ** 2 + x[3] ** 2) / 2 + 9.81 * (x[1] - 1.61)

    run = {"period": 0.37, "params": RUNNER.params, "drifting": [0, 4], "constraint": energy}
    return lambda: float(hx.periodic_orbit(RUNNER.system, RUNNER.x0, **run).period)


@jax.jit
def _replayed(controls: Any) -> Any:
    """The cart-pole's cost under `controls`, with true dry friction."""
    rate = PROBLEMS["Cart-pole"]["running_cost"]

    def field(t: Any, x: Any, u: Any, p: Any) -> Any:
        return jnp.append(_cart_pole(t, x, u, p), rate(t, x, u, p))

    control = hx.PiecewiseConstant(0.2 * np.arange(20), controls.reshape(20, 1))
    run = {"t1": 4.0, "h": 1e-3, "control": control, "save": "final", "throw": False}
    end = hx.simulate(field, [1.0, 0, 0, 0, 0], **run).xs[-1]
    return end[4] + _swung_up(end, None)


def _claimed(cost: float) -> str:
    return "not converged" if np.isnan(cost) else f"{cost:.3f}"


def problems(options: Options) -> str:
    """Each problem in a process of its own."""
    rows = []
    for name in list(PROBLEMS)[: 1 if options.quick else -1]:
        ((cost, _), first, warm), *_ = in_turns(_solver, [(name,)], seconds=0)
        rows.append([name, _claimed(cost), duration(first), duration(warm)])
    if not options.quick:
        ((period, *times),) = in_turns(_gait, [()], seconds=0)
        rows.append(["The runner's gait", f"period {period:.7f}", *map(duration, times)])
    return table(["Problem", "Cost", "First call", "Warm"], rows)


def cart_pole(options: Options) -> str:
    """Each of IPOPT's settings, and what its controls cost on the true system."""
    import casadi  # noqa: F401

    ladder = LADDER[:1] if options.quick else LADDER
    names = [f"hybrax, {label}" for label in SETTINGS]
    names += [f"IPOPT, {20 * count} elements, tanh to {widths[-1]:g}" for count, widths in ladder]
    jobs = [("Cart-pole", tuple(setting.items())) for setting in SETTINGS.values()]
    timings = in_turns(_solver, jobs + [("IPOPT", setting) for setting in ladder], seconds=5)
    good = [timing.warm for timing in timings[: len(SETTINGS)] if timing.result[0] <= GOOD_COST]
    rows = []
    for name, ((cost, controls), first, warm) in zip(names, timings, strict=True):
        speeds = [speed(warm, ours) for ours in (timings[0].warm, min(good)) if "IPOPT" in name]
        costs = _claimed(cost), f"{_replayed(controls):.3f}"
        rows.append([name, *costs, duration(first), duration(warm), " / ".join(speeds)])
    return table(["Solver", "Own cost", "True cost", "First call", "Warm", "Speed of hybrax"], rows)
