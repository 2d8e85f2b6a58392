"""Peak memory, and the gain from a second device. Each runs in a process of its own."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import hybrax as hx

from . import problems
from .measuring import (
    Options,
    Timing,
    duration,
    in_fresh_process,
    largest_error,
    peak_megabytes,
    table,
    timed,
)
from .problems import BALL, WALKER


def _end(problem: problems.Problem, **run: Any) -> Any:
    system = problem.system
    return lambda x0: hx.simulate(system, x0, t1=problem.t1, save="final", **run).xs[-1]


def _many_balls(count: int) -> list[str]:
    starts = BALL.starts(count)
    timing = timed(hx.ensemble, _end(BALL, steps=10), starts)
    peak, error = peak_megabytes(), largest_error(timing.result, BALL.reference(starts)[0])
    return [
        f"`ensemble` of {count:,} balls",
        f"{peak:.0f} MB",
        duration(timing.warm),
        f"{error:.0e}",
    ]


def _long_gradient(steps: int) -> list[str]:
    """The gradient in 20 values of gravity, which is too many for the forward Jacobian."""
    system = BALL._replace(field=lambda t, x, u, p: jnp.array([x[1], -u[0]])).system

    def height(gravity: Any) -> Any:
        control = hx.PiecewiseConstant(np.linspace(0, BALL.t1, 20, endpoint=False), gravity)
        run = hx.simulate(system, [1.0, 0], t1=BALL.t1, steps=steps, control=control, save="final")
        return run.xs[-1, 0]

    timing = timed(jax.jit(jax.grad(height)), np.ones((20, 1)))
    exact = problems.dropped(np.array(1.0), BALL.t1, 1 + 1e-30j)[0].imag / 1e-30
    peak, error = peak_megabytes(), largest_error(timing.result.sum(), exact)
    label = f"Reverse mode over {steps:,} steps"
    return [label, f"{peak:.0f} MB", duration(timing.warm), f"{error:.0e}"]


def memory(options: Options) -> str:
    """The whole process, with Python, JAX and the compiler."""
    large = 10_000 if options.quick else 1_000_000
    rows = [in_fresh_process(work, large) for work in (_many_balls, _long_gradient)]
    return table(["Work", "Peak memory", "Time", "Error"], rows)


def _ensembles(scale: int, devices: int, jitted: bool) -> dict[str, Timing]:
    jax.config.update("jax_num_cpu_devices", devices)
    work = [
        ("balls", _end(BALL, steps=10), BALL.starts(256 * scale)),
        ("compass gaits", _end(WALKER, steps=32, integrator=hx.Dopri8()), WALKER.starts(8 * scale)),
    ]
    timings = {}
    for name, end, starts in work:
        call = functools.partial(hx.ensemble, end)
        timings[f"{len(starts):,} {name}"] = timed(jax.jit(call) if jitted else call, starts)
    return timings


def devices(options: Options) -> str:
    """`ensemble` on one core, on the threads of a plain call, and on two CPU devices."""
    scale, plan = 32 if options.quick else 1024, [(1, True), (1, False), (2, True)]
    first, *later = (in_fresh_process(_ensembles, scale, *setting) for setting in plan)
    rows = []
    for name, one in first.items():
        others = [timings[name] for timings in later]
        for other in others:
            np.testing.assert_allclose(one.result, other.result, rtol=0, atol=1e-12)
        cells = [f"{duration(other.warm)}, {one.warm / other.warm:.2f}×" for other in others]
        rows.append([name, duration(one.warm), *cells])
    return table(["Work", "Under `jit`", "A plain call", "Under `jit`, on two devices"], rows)
