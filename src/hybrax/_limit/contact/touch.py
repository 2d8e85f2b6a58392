"""How a mechanism stands to each of its contacts at one instant. Nothing here is differentiated."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._jax.arrays import epsilon
from ..._model.linalg import matvec
from ..._model.mechanics import Kinematics, Mechanics, PerBlock, PerRow
from ..._model.model import Scalar
from ..._model.tolerances import least_speed, loose, negligible, rounding
from ..audit import gross
from ..guard_model import GuardModel
from ..state import LimitState
from .flow import accelerations, largest, magnitudes_in
from .rows import Blocks, Rows, joined, lengths
from .state import CUT


class Touch(NamedTuple):
    """The kinematics `here`, and what the rules of an instant read of them.

    Attributes:
        free: The rates of the speeds without any contact.
        size, push: The magnitudes that meet in the speeds, and in those rates.
        extent: Those that meet in each gap.
        still: The speeds under which the rows are taken to stand still.
        touching: The blocks whose gaps are zero. Constraints always are.
        beyond: Those that overlap, and constraints that are broken.
    """

    here: Kinematics
    free: PerRow
    size: PerRow
    push: PerRow
    extent: PerBlock
    still: PerRow
    touching: Blocks
    beyond: Blocks

    @staticmethod
    def of(model: GuardModel, mechanics: Mechanics, state: LimitState, f: Array) -> "Touch":
        """That of `state`, whose free field is `f`."""
        t, x, h, iteration, own = state.t, state.x, model.h, state.iteration, mechanics.coordinates
        sides, contacts = state.active_set.mode.sides, state.active_set.contacts
        assert contacts is not None
        here = mechanics.at(t, x, sides)
        free, push = accelerations(mechanics, here, t, x, f, sides)
        size = magnitudes_in(here, here.speeds, own.v(x), own.v(state.size))
        drift = jnp.abs(here.speeds - jnp.sum(here.jacobian * own.v(x)[None, None], 2))
        places = own.per_speed(jnp.maximum(own.q(state.size), jnp.abs(own.q(x))))
        extent = jnp.sum(jnp.abs(here.jacobian[:, 0]) * places[None], 1) + h * size[:, 0]
        extent += jnp.abs(t) * (jnp.abs(here.speeds) + drift)[:, 0]
        # A tie between forces may widen the tolerances without end, but must close no open gap.
        near = jnp.minimum(state.slack * rounding(t), loose(t)) * extent

        noise = negligible(x) * (size + h * push) + rounding(t) * jnp.abs(t) * push
        # The other contacts may drive a gap that the free forces leave alone, such as a wall's.
        assert state.slope is not None
        driven = matvec(jnp.abs(here.jacobian[:, 0]), jnp.abs(own.v(state.slope)))
        resting = least_speed(noise[:, 0], jnp.maximum(push[:, 0], driven), near)
        # An impact passes the rounding of its normal speed on to the slip.
        slip = jnp.sum(noise, 1, keepdims=True) + 0 * noise[:, 1:]

        # A closed gap is only as exact as the last projection. It opens if the state was moved.
        moved, closed = (
            iteration.reset | iteration.switched,
            contacts.basis.pushes | contacts.unloaded,
        )
        located = iteration.located & (mechanics.slots[:, 0] == iteration.slot)
        # Gaps that close together are parted by the rounding of their flight. One that opens needs
        # no such allowance, which would end a quick clatter while the gaps still tell its order.
        allowed = jnp.where(here.speeds[:, 0] > resting, 4 * rounding(t), negligible(t))
        touching = here.gaps <= jnp.maximum(allowed * extent, near)
        touching |= located | (closed & (~moved | (here.gaps <= epsilon(t) ** 0.5 * extent)))
        deepest = jnp.where(moved & ~closed, loose(t), gross(t)) * extent
        beyond = (here.gaps < -jnp.maximum(deepest, 4 * near)) & ~located

        # Near a singular pose a flow or a cut takes rows for redundant that are not quite. What
        # that leaves of their speeds is for the next projection, and is no impact and no slip.
        projected = (contacts.stage == CUT) | (~moved & (iteration.jumps == 0))
        held = contacts.basis.held & ~mechanics.bilateral[:, None] & projected
        left = joined(jnp.abs(here.speeds[:, 0]), lengths(here.speeds[:, 1:])[:, None] + 0 * slip)
        still = joined(resting, slip) + jnp.where(held, 2 * left, 0)

        # A start must keep the constraints, to half the digits. A reset may kick against them.
        starts = iteration.reset & (iteration.jumps == 0) & ~iteration.resumed
        off = jnp.abs(here.gaps) > jnp.where(starts, epsilon(t) ** 0.5, gross(t)) * extent
        off |= starts & (jnp.abs(here.speeds[:, 0]) > epsilon(t) ** 0.5 * size[:, 0] + resting)
        joints = mechanics.bilateral
        beyond = jnp.where(joints, off & moved, beyond)
        return Touch(here, free, size, push, extent, still, touching | joints, beyond)

    @property
    def rising(self) -> PerBlock:
        """The rate of each gap."""
        return self.here.speeds[:, 0]

    @property
    def closing(self) -> Blocks:
        """The blocks that touch, and would overlap if nothing were done."""
        return self.touching & (self.rising < -self.still[:, 0])

    @property
    def resting(self) -> Blocks:
        """Those that touch, and whose gaps stand still."""
        return self.touching & (jnp.abs(self.rising) <= self.still[:, 0])

    @property
    def slipping(self) -> Blocks:
        """Those whose slips do not stand still."""
        return lengths(self.here.speeds[:, 1:]) > self.still[:, 1]

    def pace(self, rows: Rows, step: Scalar) -> Scalar:
        """The time in which the free forces would change the speeds by their own size.

        It is infinite if those are no more than the rounding that a `step` leaves.
        """
        size, push = (largest(own / rows.units, self.touching) for own in (self.size, self.push))
        return jnp.where((push > 0) & (size > negligible(size) * step * push), size / push, jnp.inf)

    def strongest(self, rows: Rows, used: Blocks) -> PerRow:
        """The rate that the largest free force among the `used` blocks could give each row."""
        return largest(self.push / rows.units, used) * rows.units
