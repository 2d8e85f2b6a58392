"""How the time of a run grows with its length and with the size of its model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import hybrax as hx

from .measuring import Options, Timing, duration, largest_error, table, timed
from .problems import BALL

STEPS = 1000


def _growth(label: str, timings: dict[int, tuple[Timing, Any]]) -> list[list[str]]:
    """Rows for timings by size, each beside its exact result."""
    rows, previous = [], None
    for size, (timing, exact) in timings.items():
        growth = f"{timing.warm / previous:.1f}×" if previous else ""
        error = f"{largest_error(timing.result, exact):.0e}"
        rows.append(["" if rows else label, f"{size:,}", duration(timing.warm), growth, error])
        previous = timing.warm
    return rows


def length(options: Options) -> str:
    """Ten and a hundred times the steps, the members and the events."""
    sizes = [100, 1000] if options.quick else [1000, 10_000, 100_000]
    ball = BALL.system
    sawtooth = hx.HybridSystem(
        {"rise": lambda t, x, u, p: p * jnp.ones(1)},
        [hx.Edge("rise", "rise", lambda t, x, p: x[0] - 1, lambda t, x, p: x - 1)],
    )

    def balls(starts: Any, h: Any) -> Any:
        run = {"t1": BALL.t1, "h": h, "steps": 10 * sizes[-1], "save": "final"}
        return jax.vmap(lambda x0: hx.simulate(ball, x0, **run).xs[-1])(starts)

    def teeth(rate: Any) -> Any:
        run = hx.simulate(sawtooth, [0.5], t1=1.0, steps=sizes[-1] // 50, params=rate, save="final")
        return jnp.array([run.xs[-1, 0], run.events.count])

    def dropping(members: int, steps: int, run: Any = jax.jit(balls)) -> tuple[Timing, Any]:  # noqa: B008
        starts = BALL.starts(members)
        return timed(run, starts, BALL.t1 / steps), BALL.reference(starts)[0]

    rising = jax.jit(teeth)
    rows = _growth("Steps of one ball", {10 * n: dropping(1, 10 * n) for n in sizes})
    rows += _growth("Balls of 10 steps", {n: dropping(n, 10) for n in sizes})
    rows += _growth("Resets of a sawtooth", {n: (timed(rising, 1.0 * n), [0.5, n]) for n in sizes})
    return table(["What grows", "Count", "Time", "Growth", "Error"], rows)


def _springs(q: Any) -> Any:
    """The forces in a chain of unit springs, whose first is fixed to a wall."""
    tension = jnp.diff(q, prepend=0.0)
    return jnp.diff(tension, append=0.0)


def _chain_with_a_stop(size: int) -> tuple[Any, Any]:
    n = size // 2
    system = hx.HybridSystem(
        {"free": lambda t, x, u, p: jnp.concatenate([x[n:], _springs(x[:n]).at[-1].add(1.0)])},
        [
            hx.Edge(
                "free",
                "free",
                lambda t, x, p: x[n - 1] - 0.2,
                lambda t, x, p: x.at[-1].multiply(-1),
            )
        ],
    )
    return system, np.zeros(size)


def _ring_of_modes(count: int) -> tuple[Any, Any]:
    def field(k: int) -> Any:
        return lambda t, x, u, p: jnp.array([x[1], -(1 + k / count) * x[0], 1.0])

    edges = [
        hx.Edge(
            str(k),
            str((k + 1) % count),
            lambda t, x, p: x[2] - 0.243,
            lambda t, x, p: x.at[2].set(0),
        )
        for k in range(count)
    ]
    return hx.HybridSystem({str(k): field(k) for k in range(count)}, edges), np.array([1.0, 0, 0])


def _chain_with_friction(n: int) -> tuple[Any, Any]:
    phases = np.arange(n)

    def field(t: Any, x: Any, u: None, p: None, s: Any) -> Any:
        drive = 0.5 * jnp.cos(2 * t + phases)
        return jnp.concatenate([x[n:], _springs(x[:n]) + drive - 0.4 * s])

    start = np.concatenate([np.zeros(n), 0.3 * np.sin(1.0 + 3 * phases)])
    return hx.SwitchedSystem(field, lambda t, x, p: x[n:]), start


def _cost(system: Any, x0: Any) -> list[Any]:
    """The events, the times, and how far the end moves when the step is halved."""

    @jax.jit
    def run(h: Any) -> Any:
        solution = hx.simulate(system, x0, t1=10.0, h=h, steps=2 * STEPS, save="final")
        return solution.events.count, solution.xs[-1]

    timing = timed(run, 10 / STEPS)
    change = largest_error(timing.result[1], run(5 / STEPS)[1])
    return [timing.result[0], duration(timing.warm), duration(timing.first), f"{change:.0e}"]


_COSTS = ["Events", "Time", "First call", "Change at half the step"]


def size(options: Options) -> str:
    """Larger states and more modes."""
    states, modes = ((200,), (20,)) if options.quick else ((2, 20, 200), (2, 5, 20))
    rows = [[f"State of size {n}", *_cost(*_chain_with_a_stop(n))] for n in states]
    rows += [[f"{count} modes", *_cost(*_ring_of_modes(count))] for count in modes]
    return table(["Model", *_COSTS], rows)


def friction(options: Options) -> str:
    """Blocks that each stick and slip by themselves."""
    rows = [[n, *_cost(*_chain_with_friction(n))] for n in ((5,) if options.quick else (5, 50))]
    return table(["Blocks", *_COSTS], rows)
