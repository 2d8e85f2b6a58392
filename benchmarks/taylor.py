"""The compass gaits beside heyoka's Taylor method in batch mode, with one core for each."""

import functools
import math
import time
from typing import Any

import heyoka
import jax
import numpy as np

import hybrax as hx

from . import precision, problems
from .measuring import Options, duration, in_turns, largest_error, one_core, speed, table
from .problems import SLOPE, WALKER

TARGET = 1e-7
_IN_PYTHON: list[float] = []  # The seconds of each callback. heyoka copies what one closes over.


def _heyoka(count: int, tolerance: float, width: int) -> Any:
    x = heyoka.make_vars("stance", "swing", "stance_rate", "swing_rate")

    def strike(integrator: Any, sign: int, lane: int) -> bool:
        start, state = time.perf_counter(), integrator.state[:, lane].tolist()
        if state[0] - state[1] > 0.2:
            integrator.state[:, lane] = problems.struck(state, math)
        _IN_PYTHON.append(time.perf_counter() - start)
        return True

    upward = heyoka.event_direction.positive
    event = heyoka.t_event_batch(x[0] + x[1] - 2 * SLOPE, callback=strike, direction=upward)
    field = list(zip(x, problems.rates(x, heyoka), strict=True))
    solver = heyoka.taylor_adaptive_batch(
        field, np.ones((4, width)), tol=tolerance, t_events=[event]
    )

    def run(starts: np.ndarray) -> tuple[np.ndarray, float]:
        """The final states, and the share of the time that is not spent in the callback."""
        ends, start = np.empty_like(starts), time.perf_counter()
        _IN_PYTHON.clear()
        for i in range(0, count, width):
            solver.set_time(0.0)
            solver.state[:] = starts[i : i + width].T
            solver.reset_cooldowns()
            solver.propagate_until(WALKER.t1)
            ends[i : i + width] = solver.state.T
        return ends, 1 - sum(_IN_PYTHON) / (time.perf_counter() - start)

    return functools.partial(run, WALKER.starts(count))


def _ours(count: int, setting: dict[str, Any]) -> Any:
    system = WALKER.system

    def end(x0: Any) -> Any:
        return hx.simulate(system, x0, t1=WALKER.t1, save="final", **setting).xs[-1]

    return functools.partial(jax.jit(jax.vmap(end)), jax.device_put(WALKER.starts(count)))


def _call(count: int, kind: str, number: float, width: int = 0) -> Any:
    if kind == "heyoka":
        return _heyoka(count, number, width)
    return _ours(count, {kind: number, "integrator": hx.Dopri8()})


def walkers(options: Options) -> str:
    """Each side gets its loosest tolerance that meets the target, and heyoka its best width."""
    count = 64 if options.quick else 1024
    starts, system = WALKER.starts(count), WALKER.system
    exact = WALKER.reference(starts)[0]

    @jax.jit
    def ends(rtol: float) -> Any:
        run = functools.partial(hx.simulate, system, t1=WALKER.t1, save="final", rtol=rtol)
        return jax.vmap(run)(starts).xs[:, -1]

    rtol, tolerance = (
        next(t for t in precision.tolerances(3, 12) if largest_error(run(t), exact) <= TARGET)
        for run in (ends, lambda t: _heyoka(count, t, 4)()[0])
    )
    widths = 4, 8, 16
    jobs = [("rtol", rtol), ("steps", 27), *(("heyoka", tolerance, width) for width in widths)]
    with one_core():
        timings = in_turns(_call, [(count, *job) for job in jobs], 1 if options.quick else 10)
    width, peer = min(zip(widths, timings[2:], strict=True), key=lambda pair: pair[1].warm)
    theirs, alone = peer.result[0], peer.warm * float(peer.result[1])
    names = f"Dopri8, rtol {rtol:.0e}", "Dopri8, a tuned grid of 27 steps"
    rows = [
        [f"hybrax, {name}", duration(t.warm), f"{largest_error(t.result, exact):.0e}"]
        + [speed(alone, t.warm), speed(peer.warm, t.warm)]
        for name, t in zip(names, timings, strict=False)
    ]
    times = f"{duration(alone)} / {duration(peer.warm)}"
    name = f"heyoka, tolerance {tolerance:.0e}, batches of {width}"
    rows.append([name, times, f"{largest_error(theirs, exact):.0e}", "", ""])
    return table(["", "Time", "Error", "Speed, without its callback", "With it"], rows)
