"""What a run knows of a mechanism's contacts, beside the state."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..._model.mechanics import Mechanics, PerBlock, PerRow
from ..._model.model import Index, Scalar
from .rows import Blocks, Change, Tangential

# Where the friction of a slipping contact takes its direction from: see `slipping.py`.
FROZEN, FOLLOWS, LEADS, STILL = range(4)

# How far the work on an instant has got. `instant.py` has the table.
STRAINED, UNSOLVED, PLASTIC, WEDGED, UNCUT, CUT, LOGGING, SOLVED = range(8)

# A heading is remembered as an angle, in so many parts of a half turn.
HALF_TURN = 2**29


class Basis(NamedTuple):
    """The blocks that push, and those of them that stick. The others slip along their `headings`.

    `forces` are those last found, in the user's units, from which the next search starts.
    """

    pushes: Blocks
    sticks: Blocks
    headings: Tangential
    forces: PerRow

    @property
    def slips(self) -> Blocks:
        """The blocks that push and do not stick."""
        return self.pushes & ~self.sticks

    @property
    def held(self) -> Bool[Array, "blocks rows"]:
        """The rows whose speeds are kept at zero."""
        tangents = jnp.broadcast_to(self.sticks[:, None], self.headings.shape)
        return jnp.concatenate([self.pushes[:, None], tangents], 1)


class Slipping(NamedTuple):
    """The `regime` of each contact in a step, the inverse `lead` of those that lead, and the
    `longest` that the step may be.
    """

    regime: Int[Array, " blocks"]
    lead: PerBlock
    longest: Scalar

    def frozen(self) -> "Slipping":
        """With every heading as it is given."""
        return self._replace(regime=jnp.full_like(self.regime, FROZEN), lead=0 * self.lead)


class Loads(NamedTuple):
    """What an evaluation of the motion found, in the user's units.

    Attributes:
        forces: N and T.
        headings: The directions that friction opposes.
        slips, rates: The slips and their rates...
        least_slip, least_rate: ...and the sizes under which those are taken for zero.
        braking: About the rate at which friction alone would slow each slip.
    """

    forces: PerRow
    headings: Tangential
    slips: Tangential
    rates: Tangential
    least_slip: PerBlock
    least_rate: PerBlock
    braking: PerBlock

    @staticmethod
    def none(basis: Basis) -> "Loads":
        """Those of a free motion."""
        each, tangential = jnp.zeros_like(basis.forces[:, 0]), jnp.zeros_like(basis.headings)
        forces = jnp.zeros_like(basis.forces)
        return Loads(forces, basis.headings, tangential, tangential, each, each, each)


class ContactSet(NamedTuple):
    """The discrete state of the contacts.

    Attributes:
        basis: That of the lasting forces, or for one move that of an impact or a projection.
        slipping: How friction finds its direction.
        rank: That of the held rows. Off the constraints, as in a step, they may seem to have more.
        unloaded: The contacts that stay closed without a force, since others hold their gaps.
        stuck: Those that do not slip, because they stick or because others hold them.
        logged: Whether the log last said that each is closed, and that it is stuck.
        tied: Whether each pushed, and stuck, in the last flow in which several pushed.
        lasted: The headings of the last flow.
        reversed: Those whose slip has reversed, which the log has yet to say.
        stage: How far the instant has got.
        bounces: The contacts whose restitution counts in the impact that is due.
        kick: About the change of v that this impact makes.
        stress: About the self-stress of a wedge, for its impact or for the flow that leaves it. It
            is zero anywhere else.
        struck: The time of the last impact.
        pace: The time in which the free forces at the last instant would change the speeds by their
            own size.
    """

    basis: Basis
    slipping: Slipping
    rank: Index
    unloaded: Blocks
    stuck: Blocks
    logged: Bool[Array, "blocks 2"]
    tied: Bool[Array, "blocks 2"]
    lasted: Tangential
    reversed: Blocks
    stage: Index
    bounces: Blocks
    kick: Change
    stress: PerRow
    struck: Scalar
    pace: Scalar

    @staticmethod
    def open(mechanics: Mechanics) -> "ContactSet":
        """That in which only the constraints hold."""
        dof, joints = mechanics.coordinates.dof, jnp.asarray(mechanics.bilateral)
        zeros, none = jnp.zeros_like(mechanics.friction), jnp.zeros_like(joints)
        forces = jnp.zeros((mechanics.blocks, mechanics.rows), zeros.dtype)
        headings = forces[:, 1:] + np.eye(1, mechanics.rows - 1, dtype=zeros.dtype)
        regime, never = jnp.full(len(zeros), FROZEN, jnp.int32), jnp.full((), jnp.inf, zeros.dtype)
        return ContactSet(
            basis=Basis(joints, none, headings, forces),
            slipping=Slipping(regime, zeros, never),
            rank=jnp.int32(dof),
            unloaded=none,
            stuck=none,
            logged=jnp.stack([joints, none], 1),
            tied=jnp.stack([none, none], 1),
            lasted=headings,
            reversed=none,
            stage=jnp.int32(UNSOLVED),
            bounces=none,
            kick=jnp.zeros(dof, zeros.dtype),
            stress=forces,
            struck=-never,
            pace=never,
        )

    def codes(self) -> Int[Array, " 2*blocks"]:
        """What the log and a run's memory keep of it: flags, and then the angle of each heading."""
        basis, headings = self.basis, self.basis.headings
        follows = self.slipping.regime == FOLLOWS
        flags = basis.pushes, basis.sticks, *self.logged.T, follows, *self.tied.T
        bits = sum(flag.astype(jnp.int32) << i for i, flag in enumerate(flags))
        angles = jnp.where(headings[:, 0] < 0, jnp.int32(HALF_TURN), 0)
        if headings.shape[1] == 2:
            turns = jnp.arctan2(headings[:, 1], headings[:, 0]) / np.pi
            angles = jnp.round(turns * HALF_TURN).astype(jnp.int32)
        return jnp.concatenate([jnp.asarray(bits), angles])

    def with_codes(self, codes: Int[Array, " 2*blocks"]) -> "ContactSet":
        """The inverse of `codes`, for one that is `open`."""
        (bits, angles), basis = jnp.split(codes, 2), self.basis
        pushes, sticks, closed, stuck, follows, *tied = ((bits >> i) & 1 > 0 for i in range(7))
        radians = angles.astype(basis.headings.dtype) * (np.pi / HALF_TURN)
        sines = jnp.where(jnp.abs(angles) == HALF_TURN, 0, jnp.sin(radians))
        headings = jnp.stack([jnp.cos(radians), sines], 1)[:, : basis.headings.shape[1]]
        return self._replace(
            basis=basis._replace(pushes=pushes | basis.pushes, sticks=sticks, headings=headings),
            slipping=self.slipping._replace(
                regime=jnp.where(follows, FOLLOWS, self.slipping.regime)
            ),
            stuck=stuck,
            tied=jnp.stack(tied, 1),
            lasted=headings,
            logged=jnp.stack([closed | basis.pushes, stuck], 1),
        )
