"""Steps of a `HybridScheme` in which nothing happens, each kind for a tight loop of its own."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._model.execution import FastPath
from .._model.model import Index, Model, Time, Vector
from .._model.switches.operations import CALLBACKS
from .._model.traced import Traced
from .charts import NOWHERE
from .crossings import excess
from .hybrid import BRANCH, SURELY, WHERE, HybridScheme
from .state import INSIDE, SPENT, HybridState


class FreeSteps(NamedTuple):
    """Steps outside every strip, which need the mode's own field alone."""

    scheme: HybridScheme

    def begin(self, state: HybridState, piece: Index) -> tuple[None, Bool[Array, ""]]:
        return None, (state.splits == 0) & jnp.all(state.strips.status <= SPENT)

    def step(
        self, state: HybridState, _: None, target: Time, piece: Index
    ) -> tuple[HybridState, None, Bool[Array, ""]]:
        scheme, model = self.scheme, self.scheme.model

        def field(t: Time, x: Vector) -> Vector:
            return model.field(state.mode, t, x, piece)

        x = scheme.integrator.step(field, state.t, state.x, target - state.t, None, model.is_small)
        values = model.guard_values(state.mode, target, x)
        valid = jnp.all(jnp.where(state.strips.status == SPENT, values > 0, values <= 0))
        valid &= jnp.all(jnp.isfinite(x)) & (excess(scheme.charts, state.mode, x) <= scheme.eps)
        return replace(state, t=target, x=x), None, valid


class BlendedSteps(NamedTuple):
    """Steps that stay in the same strips, as in sliding and at rest. Unless they are in `any`
    number of strips, there is at least one.
    """

    scheme: HybridScheme
    any: bool = False

    def begin(self, state: HybridState, piece: Index) -> tuple[None, Bool[Array, ""]]:
        status, arrival = state.strips.status, state.strips.arrival
        settled = (status <= SPENT) | (status == INSIDE)
        return None, (state.splits == 0) & jnp.all(settled) & (
            jnp.any(arrival != NOWHERE) | self.any
        )

    def step(
        self, state: HybridState, _: None, target: Time, piece: Index
    ) -> tuple[HybridState, None, Bool[Array, ""]]:
        scheme = self.scheme
        single, straight = scheme.model.slots == 1, self.any and _suits_straight_code(scheme.model)
        switch = WHERE if straight and single else SURELY if single and not self.any else BRANCH
        field, dt = scheme.flow(state, piece, switch), target - state.t
        y = scheme.integrator.step(field, state.t, scheme.pack(state), dt, None, straight)
        trial = scheme.trial(state, target, y)
        after = trial.moved.strips
        valid = trial.quiet & jnp.all(after.status == state.strips.status)
        strips = replace(state.strips, z=after.z, advancing=after.advancing)
        return replace(trial.moved, strips=strips), None, valid


def _suits_straight_code(model: Model) -> bool:
    """Whether its blend is quick to compile for each stage, and safe to evaluate anywhere."""
    if model.is_large or not all(isinstance(field, Traced) for field in model.fields):
        return False  # The others blend the jumps in their code too.
    parts = [own for edge in model.edges for own in (edge.guards, edge.reset, edge.arrival) if own]
    used = frozenset().union(*(own.primitives for own in (*model.fields, *parts)))
    return used.isdisjoint({"while", *CALLBACKS})


class QuickScheme(HybridScheme):
    """The scheme with its fast paths."""

    def fast_paths(self, order: int) -> tuple[FastPath, ...]:
        # Beside the cost of derivatives, a second loop gains too little to be worth compiling.
        blends = order == 0 and self.charts.blending
        return (FreeSteps(self), BlendedSteps(self)) if blends else (FreeSteps(self),)

    def plain_path(self) -> FastPath:
        return BlendedSteps(self, any=True)
