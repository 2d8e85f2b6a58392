"""The two ways to choose trial points: the default line search, and any Optax optimiser.

Neither evaluates the merit itself. Each is told a sample and names the next point, so that a whole
optimisation holds one copy of the simulation.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from .._jax.arrays import epsilon, select
from .problem import Scalar
from .sample import Flag, Goal, Sample, optax_promotion
from .variables import Flat, Variables

Merit = Callable[[Flat], Scalar]

# The steps without a new best point after which an Optax optimiser's updates are halved.
PATIENCE = 25


class Method(eqx.Module):
    """A state machine. Its state has `here`, the best sample so far, and `trial`.

    It is `monotone` if each of its iterations should lower the merit.
    """

    monotone: eqx.AbstractClassVar[bool]

    @abc.abstractmethod
    def start(self, sample: Sample) -> Any:
        """The state at the start of a stage."""

    @abc.abstractmethod
    def judge(self, state: Any, sample: Sample, fresh: Flag, goal: Goal) -> tuple[Any, Flag, Flag]:
        """Takes in the sample at `trial`, or if `fresh` that of a new merit function at `here`.

        The flags say whether it `moved` to a new iterate, and whether it is `blocked`.
        """

    @abc.abstractmethod
    def propose(
        self, state: Any, moved: Flag, blocked: Flag, escape: Flat, goal: Goal, merit: Merit
    ) -> Any:
        """Sets `trial`. If it is blocked, `escape` is a short step that is likely to descend."""


class OptaxState(NamedTuple):
    """The state of an Optax optimiser. `last` is the last point whose run succeeded."""

    here: Sample
    trial: Flat
    last: Sample
    inner: Any
    damping: Scalar
    idle: Any  # Steps since `here` was found.


class OptaxMethod(Method):
    """Takes the updates of `optimizer`, in the user's units, and clips them to the bounds.

    A fixed learning rate hovers about a minimum, so the updates are halved on each plateau.
    """

    monotone: ClassVar[bool] = False
    optimizer: Any
    variables: Variables

    def start(self, sample: Sample) -> OptaxState:
        return OptaxState(
            sample, sample.z, sample, self._blank(sample), jnp.ones_like(sample.merit), jnp.int32(0)
        )

    def judge(
        self, state: OptaxState, sample: Sample, fresh: Flag, goal: Goal
    ) -> tuple[OptaxState, Flag, Flag]:
        better = fresh | (sample.ok & (sample.merit < state.here.merit))
        here, idle = select(better, sample, state.here), jnp.where(better, 0, state.idle + 1)
        plateau = idle >= PATIENCE
        damping = jnp.where(plateau, state.damping / 2, state.damping)
        state = state._replace(
            here=here,
            last=select(plateau, here, select(sample.ok, sample, state.last)),
            inner=select(fresh, self._blank(sample), state.inner),
            damping=jnp.where(fresh, jnp.minimum(4 * damping, 1), damping),
            idle=jnp.where(plateau, 0, idle),
        )
        return state, sample.ok | plateau, plateau & (damping < epsilon(damping) ** 0.5)

    def propose(
        self, state: OptaxState, moved: Flag, blocked: Flag, escape: Flat, goal: Goal, merit: Merit
    ) -> OptaxState:
        z, tree = state.last.z, self.variables.tree

        def update() -> OptaxState:
            gradient = tree(goal.projected(z, state.last.gradient))
            updates, inner = optax.with_extra_args_support(self.optimizer).update(
                gradient,
                state.inner,
                tree(z),
                value=state.last.merit,
                grad=gradient,
                value_fn=lambda free: merit(goal.clip(ravel_pytree(free)[0])),
            )
            step = state.damping * ravel_pytree(updates)[0].astype(z.dtype)
            inner = jax.tree.map(lambda new, old: jnp.astype(new, old.dtype), inner, state.inner)
            return state._replace(trial=goal.clip(z + step), inner=inner)

        def retreat() -> OptaxState:
            return state._replace(trial=goal.clip((z + state.trial) / 2))

        with optax_promotion():
            return jax.lax.cond(moved, update, retreat)

    def _blank(self, sample: Sample) -> Any:
        return jax.tree.map(jnp.asarray, self.optimizer.init(self.variables.tree(sample.z)))
