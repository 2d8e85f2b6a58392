"""What a limit run remembers from one step to the next, in the one form that both paths can read.

Between steps no event is being worked through and no root is being sought. So most of a path's
state is then blank, and this is the rest.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax.tree import Tree
from .._model.model import Mode, Model, Vector
from .._solvers.monitor import Monitor
from .._solvers.step_control import Controller, Tolerances
from .state import ActiveSet


class Memory(Tree):
    """Its parts are packed in few arrays, since every run returns one, and a scan carries one.

    Attributes:
        signs: Those of the surfaces.
        declared: The code of each slot of an edge or a surface, and whether it is singular.
        found: The same for each switch in the code, and its side.
        speeds: ġ at the last jump from each guard.
        per_state: The size of each state, its largest error in a step, and the time of that.
        steps: The next step (zero for fixed ones), the longest so far, the strain of stability and
            the time at which that was high, and the chatter of the switches.
        contacts: For a mechanism, the codes of its contacts.
        unsettled: Whether the events of the present instant have yet to be worked through.
    """

    signs: Int[Array, " surfaces"]
    declared: Int[Array, "declared 2"]
    found: Int[Array, "switches 3"]
    speeds: Float[Array, " guards"]
    per_state: Float[Array, "n 3"]
    steps: Float[Array, " 5"]
    contacts: Int[Array, " codes"] | None
    unsettled: Bool[Array, ""]

    @staticmethod
    def of(
        model: Model,
        active_set: ActiveSet,
        speeds: Float[Array, " guards"],
        size: Vector,
        controller: Controller | None,
        monitor: Monitor,
        chatter: Array,
        unsettled: Bool[Array, ""],
    ) -> "Memory":
        """That of a state with these parts."""
        codes, mode = active_set.codes(), active_set.mode
        singular = 0 * codes if active_set.singular is None else active_set.singular
        slots = jnp.stack([codes, singular.astype(jnp.int32)], 1)
        dt, strain, strained = 0 * monitor.longest, monitor.strain, monitor.strained
        if controller is not None:  # Chosen steps are stable, however near the limit they are.
            dt, strain, strained = controller.dt, 0 * strain, jnp.full_like(strained, jnp.inf)
        steps = (dt, monitor.longest, strain, strained, chatter)
        memory = Memory(
            signs=mode.signs,
            declared=slots[: max(model.widths) + model.signs],
            found=jnp.c_[slots[len(slots) - model.switches :], mode.sides],
            speeds=speeds,
            per_state=jnp.stack([size, monitor.error, monitor.when], 1),
            steps=jnp.stack([number.astype(size.dtype) for number in steps]),
            contacts=active_set.contacts and active_set.contacts.codes(),
            unsettled=unsettled,
        )
        return lax.stop_gradient(memory)

    @property
    def chatter(self) -> Array:
        """As in `LimitState`."""
        return self.steps[4].astype(jnp.int32)

    def size(self, fresh: Vector) -> Vector:
        """The largest magnitude of each state, where the present ones are `fresh`."""
        return jnp.maximum(self.per_state[:, 0], fresh)

    def active_set(self, fresh: ActiveSet) -> ActiveSet:
        """A `fresh` active set, with all that is remembered."""
        # A model with nothing to watch still has one slot.
        empty = jnp.zeros((len(fresh.status) - len(self.declared) - len(self.found), 2), jnp.int32)
        codes, singular = jnp.concatenate([self.declared, empty, self.found[:, :2]]).T
        own = ActiveSet.of(Mode(fresh.mode.number, self.signs, self.found[:, 2]), codes)
        if fresh.singular is not None and fresh.size is not None:
            own = own._replace(singular=singular > 0, size=self.size(fresh.size))
        if fresh.contacts is not None and self.contacts is not None:
            own = own._replace(contacts=fresh.contacts.with_codes(self.contacts))
        return own._replace(near=fresh.near)

    def controller(
        self, fresh: Controller | None, tolerances: Tolerances | None
    ) -> Controller | None:
        """A `fresh` controller, with the step that the run would have tried next."""
        if fresh is None or tolerances is None:
            return None
        dt = jnp.where(self.steps[0] > 0, self.steps[0], fresh.dt)
        return fresh._replace(dt=dt).limited(lax.stop_gradient(tolerances), self.steps[1])

    def monitor(self, fresh: Monitor, new_run: bool) -> Monitor:
        """A `fresh` monitor, with the account of errors unless this is a `new_run`."""
        _, longest, strain, strained, _ = self.steps
        fresh = fresh._replace(jumps=fresh.jumps._replace(longest=longest))
        if new_run:
            return fresh
        _, error, when = self.per_state.T
        return Monitor(error, when, strain.astype(jnp.int32), strained, fresh.jumps)
