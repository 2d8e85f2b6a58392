"""The path of other devices beside the CPU's, and what each pass of the CPU's buys."""

import functools
import logging
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import mlir

import hybrax as hx
from hybrax._jax import primitive
from hybrax._jax.cpu import blocks, fusion, splitting

from . import problems
from .measuring import Options, duration, in_turns, largest_error, one_core, table

BALLS = {
    '200 steps, `save="final"`': (0.8, 200, "final", False),
    "The same, coming to rest": (0.4, 200, "final", False),
    "201 rows": (0.8, 200, "steps", False),
    "801 rows": (0.8, 800, "steps", False),
    'Relaxed, 1000 steps, `save="final"`': (0.8, 1000, "final", True),
}


def _balls(name: str, count: int, lockstep: bool) -> Callable[[], Any]:
    if lockstep:
        mlir.register_lowering(primitive.kernel_p, primitive._lower_in_lockstep, platform="cpu")
        logging.getLogger("hybrax").setLevel(logging.ERROR)
    (c, steps, save, relaxed), system = BALLS[name], hx.models.bouncing_ball().system
    system = hx.relax(system, 0.01, warn=False) if relaxed else system
    run = {"t1": 4.0, "steps": steps, "save": save, "params": {"g": 1.0, "c": c}, "throw": False}
    states = jax.vmap(lambda x0: hx.simulate(system, x0, **run).xs)
    return functools.partial(jax.jit(states), jax.device_put(problems.BALL.starts(count)))


def off_the_cpu(options: Options) -> str:
    """A batch of balls on the CPU, by its own path and by that of every other device."""
    rows, count = [], 64 if options.quick else 1024
    for name in [*BALLS][-1 if options.quick else 0 :]:
        own, other = in_turns(_balls, [(name, count, False), (name, count, True)], 1)
        ratio, gap = other.warm / own.warm, largest_error(other.result, own.result)
        rows.append([name, duration(own.warm), duration(other.warm), f"{ratio:.1f}×", f"{gap:.0e}"])
    return table(["", "The CPU's path", "The other", "As long", "They differ by"], rows)


def _gait(field: Any, steps: int = 20_000) -> Callable[..., Any]:
    system = problems.WALKER._replace(field=field).system
    run = {"t1": problems.WALKER.t1, "steps": steps, "save": "final"}
    return lambda x0: hx.simulate(system, x0, **run).xs[-1]


def _solved(t: Any, x: Any, u: Any, p: Any) -> Any:
    mass = 2 * jnp.eye(2) + jnp.cos(x[0] - x[1]) * (1 - jnp.eye(2))
    return jnp.concatenate([x[2:], jnp.linalg.solve(mass, -jnp.sin(x[:2]))])


def _work(name: str) -> Callable[[], Any]:
    x0, die = problems.ON_ORBIT, hx.models.die()
    function, start = {
        "gait": (_gait(problems.walk), x0),
        "batch": (jax.vmap(_gait(problems.walk, 200)), problems.WALKER.starts(1024)),
        "solve": (lambda x0: hx.simulate(_solved, x0, t1=1.0, steps=20_000, save="final").xs, x0),
        "die": (lambda x0: die.simulate(x0=x0, save="final").xs, np.asarray(die.x0)),
    }[name]
    return functools.partial(jax.jit(function), jax.device_put(start))


# For each file in `_jax/cpu/`: the work, and the module, the name and the value that turn it off.
PASSES = {
    "fusion": ("gait", "One compass gait", fusion, "_available", lambda: False),
    "sharing": ("batch", "1024 gaits", fusion, "shared", lambda jaxpr: jaxpr),
    "blocks": ("batch", "1024 gaits", blocks, "FEWEST_MEMBERS", sys.maxsize),
    "trigonometry": ("batch", "1024 gaits", fusion, "computed_once", lambda _: None),
    "substitutes": ("solve", "A field with a `solve`", fusion, "substitute", lambda _: None),
    "splitting": ("die", "A die", splitting, "LARGEST_KERNEL", sys.maxsize),
}


def _with_or_without(name: str, without: bool) -> Callable[[], Any]:
    work, _, *setting = PASSES[name]
    if without:
        setattr(*setting)
    return _work(work)


@one_core()
def passes(options: Options) -> str:
    """Each pass on work that it is for, turned on and off."""
    rows = []
    for name in ["substitutes"] if options.quick else PASSES:
        on, off = in_turns(_with_or_without, [(name, False), (name, True)], 1)
        times = duration(on.warm), f"{off.warm / on.warm:.2g}×"
        waits = duration(on.first), f"{off.first / on.first:.2g}×"
        rows.append([f"`{name}.py`", PASSES[name][1], *times, *waits])
    return table(["Pass", "Work", "Warm", "Without it", "First call", "Without it"], rows)
