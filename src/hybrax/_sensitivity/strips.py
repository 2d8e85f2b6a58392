"""The event of the true system for which a jump of a relaxed run stands."""

import numpy as np

from .._model.tolerances import loose
from .replay import Event, Free, Run

# A crossing is transversal if its speed changes across the strip by less than one part in this.
TRANSVERSAL = 10
# The logged state is within a step of the guard, so Newton's method needs few iterations.
NEWTON_STEPS = 8


def on_its_guard(
    run: Run, instant: list[Event], eps: float, h: float, at_start: bool
) -> list[Event]:
    """The jumps of one instant, moved back along the flow from beyond the strip to the guard.

    A relaxed log has no sliding or rest, so this takes only a transversal crossing of one strip.
    `h` is at least the run's step.
    """
    first = instant[0]
    if first.passes:  # It has no strip.
        return instant
    t, x, slot = first.t, first.before, first.slot
    here = run.free(first.old, t, x)
    depth = _depths(here)[slot]
    leapt = run.free(first.old, t - loose(x) * (abs(t) + run.h), x).guards.value[slot] <= 0
    width = eps if at_start or leapt else max(eps, depth)
    at_once = (at_start or leapt) and depth > eps
    speed = abs(here.guards.take(slot).rate(here.f))
    if not at_once and (depth - 2 * eps) * _steepness(here)[slot] > 2 * h * speed:
        raise _refusal(first, "is more than a step beyond its strip")
    for _ in range(0 if at_once else NEWTON_STEPS):
        guard = here.guards.take(slot)
        if not (guard.rate(here.f) > 0 and _is_transversal(here, width)[slot]):
            raise _refusal(first, "ends a slow passage through its strip")
        delay = -guard.value / guard.rate(here.f)
        t, x = (t + delay).astype(x.dtype), (x + delay * here.f).astype(x.dtype)
        here = run.free(first.old, t, x)

    lingering = np.delete(_lingers(here, width), slot).any()
    moved = []
    for event in instant:
        after = run.free(event.old, t, x, event.slot, event.tick).reset.value
        moved.append(event._replace(t=t, before=x, after=after))
        x = after
    last = moved[-1]
    if lingering or (not last.ends and _lingers(run.free(last.new, t, x), width).any()):
        raise _refusal(first, "comes during or just before a stay in a strip")
    return moved


def _steepness(here: Free) -> np.ndarray:
    """|∇g|, or for a guard of time alone |∂ₜg|, which is how ε is measured."""
    in_x = np.linalg.norm(here.guards.in_x, axis=1)
    return np.where(in_x > 0, in_x, np.abs(here.guards.in_t))


def _depths(here: Free) -> np.ndarray:
    slopes = _steepness(here)
    return np.divide(here.guards.value, slopes, out=np.full_like(slopes, np.inf), where=slopes > 0)


def _is_transversal(here: Free, width: float) -> np.ndarray:
    return (
        here.guards.rate(here.f) ** 2 > TRANSVERSAL * np.abs(here.pushes) * _steepness(here) * width
    )


def _lingers(here: Free, width: float) -> np.ndarray:
    """The guards within `width` that the state is not leaving transversally."""
    rising = here.enabled & (here.guards.rate(here.f) > 0)
    return (np.abs(_depths(here)) <= width) & (rising | ~_is_transversal(here, width))


def _refusal(event: Event, reason: str) -> ValueError:
    return ValueError(
        f"Event {event.number} at t = {event.t:.10g} {reason}, so the relaxed run does not "
        "determine its saltation matrix. Simulate the system without relaxing it."
    )
