"""What each solver returns past a Zeno point and in sliding, given no extra mode."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import hybrax as hx

from .measuring import Options, table
from .peers import diffrax_restarted, scipy_restarted
from .problems import BALL

ARCS = 200
ZENO = BALL._replace(reset=lambda t, x, p: jnp.array([0.0, -0.5 * x[1]]), t1=6.0, arcs=ARCS)
# The peers chatter about the surface with steps in proportion to this.
SLIDING_TOLERANCE = 1e-5


def _with_slope(function: Any) -> tuple[Any, ...]:
    """The time, the first state and the steps at a start of 1, and the state's derivative in it."""
    values, slopes = jax.jit(lambda: jax.jvp(function, (1.0,), (1.0,)))()
    return (*values, slopes[1])


def _row(case: str, solver: str, t: Any, x: Any, steps: Any, slope: Any = None) -> list[str]:
    slope = "none" if slope is None else f"{float(slope) + 0:.3g}"
    steps = "" if steps is None else str(int(steps))
    return [case, solver, f"{float(t):.6g}", f"{float(x) + 0:.10g}", slope, steps]


def _ours(system: Any, x0: Any, t1: float) -> tuple[Any, ...]:
    run = hx.simulate(system, x0, t1=t1, h=0.1, save="final")
    return run.ts[-1], run.xs[-1, 0], run.stats.steps


def _past_zeno() -> list[list[str]]:
    def in_diffrax(height: Any) -> tuple[Any, ...]:
        setting = {"method": "Tsit5", "tolerance": 1e-10, "first_step": 0.1, "max_steps": 4096}
        t, x, _ = diffrax_restarted(ZENO, jnp.array([height, 0]), forward_mode=True, **setting)
        return t, x[0], None

    t, x = scipy_restarted(
        lambda t, x: (x[1], -1.0),
        lambda t, x: -x[0],
        lambda t, x: np.array([0.0, -0.5 * x[1]]),
        np.array([1.0, 0.0]),
        ZENO.t1,
        tolerance=1e-10,
        arcs=ARCS,
    )
    ours = _with_slope(lambda height: _ours(ZENO.system, jnp.array([height, 0]), ZENO.t1))
    return [
        _row("Past Zeno", "exact", 6, 0, None, 0),
        _row("", "hybrax", *ours),
        _row("", "Diffrax", *_with_slope(in_diffrax)),
        _row("", "SciPy", t, x[0], None),
    ]


def _sliding() -> list[list[str]]:
    tolerances = {"rtol": SLIDING_TOLERANCE, "atol": SLIDING_TOLERANCE}

    def in_diffrax(x0: Any) -> tuple[Any, ...]:
        run = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, x, args: 0.4 * t - jnp.sign(x)),
            diffrax.Tsit5(),
            *(0.0, 5.0, 0.1, x0),
            stepsize_controller=diffrax.PIDController(**tolerances),
            adjoint=diffrax.ForwardMode(),
            max_steps=10**6,
            throw=False,
        )
        return run.ts[-1], run.ys[-1], run.stats["num_steps"]

    system = hx.SwitchedSystem(lambda t, x, u, p, s: 0.4 * t - s, lambda t, x, p: x)
    run = solve_ivp(lambda t, x: 0.4 * t - np.sign(x), (0, 5), [1.0], "DOP853", **tolerances)
    return [
        _row("Sliding", "exact", 5, 1.25, None, 0),
        _row("", "hybrax", *_with_slope(lambda x0: _ours(system, jnp.array([x0]), 5.0))),
        _row("", "Diffrax", *_with_slope(in_diffrax)),
        _row("", "SciPy", run.t[-1], run.y[0, -1], len(run.t) - 1),
    ]


def past_zeno_and_sliding(options: Options) -> str:
    """The end of each run, and its derivative in the start."""
    header = ["Case", "Solver", "Time reached", "x", "Derivative in x₀", "Steps"]
    return table(header, _past_zeno() + _sliding())
