"""The one simulation that a search runs: a leg of the orbit, with its Jacobian."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._jax.compiled import compiled
from .._relaxed.relax import Relaxed
from .._simulate.simulate import simulate
from .._simulate.solution import Solution
from .._solvers.runge_kutta import Integrator
from .arrays import Arr, each, library, to_host


class Leg(NamedTuple):
    """A run from `x` and `mode` at time `t`, in steps of `h`."""

    t: Arr
    duration: Arr
    h: Arr
    x: Arr
    mode: Arr


class Shot(NamedTuple):
    """What a leg gives: the derivatives of its end in its start and in its duration."""

    solution: Solution
    jacobian: Arr
    velocity: Arr

    @property
    def end(self) -> Arr:
        """The last state."""
        return self.solution.xs[..., -1, :]

    @property
    def completed(self) -> Arr:
        """Whether it reached the end of the leg, with finite derivatives."""
        xp = library(self)
        sound = xp.isfinite(self.jacobian).all((-2, -1)) & xp.isfinite(self.velocity).all(-1)
        return (self.solution.result == 0) & sound


class Flow(eqx.Module):
    """The arguments of `simulate` that all legs share.

    A leg usually takes `steps` steps, and may take twice as many. `signs` is the `mode` of a
    `SwitchedSystem`, whose legs are all in mode 0.
    """

    system: Any
    params: Any
    control: Any
    signs: Any
    integrator: Integrator
    steps: int = eqx.field(static=True)
    max_events: int | None = eqx.field(static=True)

    def __call__(self, leg: Leg) -> Solution:
        system = self.system
        if isinstance(system, Relaxed):
            # Trial runs would warn too. The orbit that is found warns for itself.
            system = dataclasses.replace(system, warn=False)
        return simulate(
            system,
            leg.x,
            t0=leg.t,
            t1=leg.t + leg.duration,
            h=leg.h,
            steps=2 * self.steps + 1,
            mode=leg.mode if self.signs is None else self.signs,
            params=self.params,
            control=self.control,
            integrator=self.integrator,
            max_events=self.max_events,
            throw=False,
        )


class Converted(eqx.Module):
    """A `Flow` whose callbacks close over traced values, with those values as its leaves."""

    jaxpr: Any = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    constants: list[Any]

    def __call__(self, leg: Leg) -> Solution:
        leaves = jax.core.eval_jaxpr(self.jaxpr, self.constants, *leg)
        return jax.tree.unflatten(self.structure, leaves)


def strongly_typed(flow: Flow, dtype: Any) -> Flow:
    """`flow` with Python floats as arrays, so that either kind finds the same compilation."""

    def convert(leaf: Any) -> Any:
        if type(leaf) is float:
            return np.asarray(leaf, dtype)
        if getattr(leaf, "weak_type", False) and jnp.issubdtype(leaf.dtype, jnp.floating):
            return jax.lax.convert_element_type(leaf, dtype)
        return leaf

    return jax.tree.map(convert, flow)


def explicit(flow: Flow, leg: Leg) -> tuple[Flow | Converted, Shot]:
    """`flow` with nothing traced but its leaves, and the shapes of a run."""
    arrays, rest = eqx.partition(flow, eqx.is_array)
    closed, shapes = jax.make_jaxpr(
        lambda arrays, leg: _shoot(eqx.combine(arrays, rest), leg), return_shape=True
    )(arrays, leg)
    if not any(isinstance(value, jax.core.Tracer) for value in closed.consts):
        return flow, shapes
    closed, solution = jax.make_jaxpr(lambda leg: flow(leg), return_shape=True)(leg)
    return Converted(closed.jaxpr, jax.tree.structure(solution), list(closed.consts)), shapes


def run_of(flow: Flow | Converted, leg: Leg) -> Shot:
    """Runs `leg`, and differentiates it."""

    def end(x: Arr, duration: Arr) -> tuple[Arr, Solution]:
        solution = flow(leg._replace(x=x, duration=duration))
        return solution.xs[-1], solution

    derivatives, solution = jax.jacfwd(end, (0, 1), has_aux=True)(leg.x, leg.duration)
    return Shot(solution, *derivatives)


_shoot = compiled(run_of)


def shoot(flow: Flow | Converted, legs: Leg) -> Shot:
    """Runs each of `legs`."""
    return each(lambda leg: to_host(_shoot(flow, leg)), legs)
