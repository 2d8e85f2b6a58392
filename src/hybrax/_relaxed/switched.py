"""The relaxed execution of a `SwitchedSystem`: each sign becomes 2φ − 1."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax.tree import Tree
from .._model.execution import Entry, FastPath, Point
from .._model.geometry import rate
from .._model.linalg import divide
from .._model.model import Index, Mode, Model, Surfaces, Time, Vector
from .._model.outcomes import EventKind, Result
from .._solvers.integrator import Field
from .depth import depth_of, steepness
from .doubts import Doubts, none_yet, raised
from .scheme import Packed, Scheme

PerSurface = Float[Array, " surfaces"]


class SwitchedState(Tree):
    """`across` is the place in each strip, from 0 to 1, and `middle` the place of its surface.

    `side` is the side on which the state last was, outside each strip. `probed` is the surface
    whose stiffness was measured last.
    """

    t: Time
    x: Vector
    across: PerSurface
    middle: PerSurface
    side: Int[Array, " surfaces"]
    probed: Index
    demand: Float[Array, ""]
    doubts: Doubts
    result: Index
    failed_edge: Index
    second_edge: Index


class SwitchedMemory(Tree):
    """The part of a `SwitchedState` that does not follow from its point."""

    middle: PerSurface
    side: Int[Array, " surfaces"]
    probed: Index


def slopes_of(surfaces: Surfaces, t: Time, x: Vector) -> PerSurface:
    """The steepness of each surface."""
    _, pull = jax.vjp(surfaces.values, t, x)
    return lax.map(lambda row: steepness(*pull(row)), jnp.eye(surfaces.count, dtype=x.dtype))


class SwitchedScheme(Scheme):
    """Each surface lies in the middle of its strip. `slopes` holds their steepness if constant."""

    model: Model
    surfaces: Surfaces
    slopes: PerSurface | None

    @property
    def codes(self) -> int:
        return 1 + self.surfaces.count

    def start(self, t: Time, x: Vector, mode: Mode) -> SwitchedState:
        side = self.model.sided(mode, t, x).signs
        middle = jnp.full(len(side), 0.5, x.dtype)
        none, success = jnp.int32(-1), jnp.int32(Result.SUCCESS)
        across = self._across(middle, t, x)
        doubts = none_yet(t, leap=self.leaps is not None)
        return SwitchedState(
            t, x, across, middle, side, none, jnp.zeros_like(t), doubts, success, none, none
        )

    def memory(self, state: SwitchedState) -> SwitchedMemory:
        return SwitchedMemory(state.middle, state.side, state.probed)

    def resumed(
        self, fresh: SwitchedState, memory: SwitchedMemory, moved: Bool[Array, ""], new_run: bool
    ) -> SwitchedState:
        across = self._across(memory.middle, fresh.t, fresh.x)
        return replace(fresh, across=across, **vars(memory))

    def point(self, state: SwitchedState) -> Point:
        inside = jnp.any((state.across > 0) & (state.across < 1))
        signs = self._signs(state.across)
        return Point(state.t, state.x, jnp.int32(0), inside, signs, (signs + 1) / 2)

    def pack(self, state: SwitchedState) -> Packed:
        """x, then for each sign the integral of its change.

        Stages can meet a strip although both ends of the step lie on one side of it.
        """
        return jnp.concatenate([state.x, jnp.zeros_like(state.across)])

    def flow(self, state: SwitchedState, piece: Index) -> Field:
        def field(t: Time, y: Packed) -> Packed:
            x = y[: len(state.x)]
            across = self._across(state.middle, t, x)
            change = lax.stop_gradient(jnp.clip(across, 0, 1) - jnp.clip(state.across, 0, 1))
            return jnp.concatenate(
                [self.model.field(jnp.int32(0), t, x, piece, self._signs(across)), change]
            )

        return field

    def settle(
        self, state: SwitchedState, target: Time, y: Packed, piece: Index
    ) -> tuple[SwitchedState, Bool[Array, ""]]:
        def leave_repelling() -> tuple[SwitchedState, Array]:
            middle = lax.stop_gradient(self)._middles(lax.stop_gradient(state), piece)
            across = self._across(middle, state.t, state.x)
            return replace(state, middle=middle, across=across, probed=jnp.int32(0)), jnp.array(
                False
            )

        def accept() -> tuple[SwitchedState, Array]:
            moved, quiet = self._moved(state, target, y, piece)
            finite = jnp.all(jnp.isfinite(y)) & ~jnp.any(jnp.isnan(moved.across))
            failed = replace(state, result=jnp.int32(Result.NONFINITE))
            return jax.tree.map(lambda a, b: jnp.where(finite, a, b), moved, failed), quiet

        return lax.cond(state.probed < 0, leave_repelling, accept)

    def read(self, state: SwitchedState, t: Time, y: Packed) -> Point:
        x = y[: len(state.x)]
        return self.point(replace(state, t=t, x=x, across=self._across(state.middle, t, x)))

    def is_due(self, state: SwitchedState) -> Bool[Array, ""]:
        return jnp.any(_has_crossed(state))

    def fire(self, state: SwitchedState) -> tuple[SwitchedState, Entry]:
        surface = jnp.argmax(_has_crossed(state)).astype(jnp.int32)
        chosen = jnp.arange(self.surfaces.count, dtype=jnp.int32) == surface
        side = jnp.where(chosen, -state.side, state.side)
        discrete = jnp.pad(jnp.stack([state.side, side]), ((0, 0), (1, 0)))
        entry = Entry(state.t, jnp.int32(EventKind.JUMP), surface, state.x, state.x, discrete)
        return replace(state, side=side), entry

    def fast_paths(self, order: int) -> tuple[FastPath, ...]:
        # Beside the cost of derivatives, the loop gains too little to be worth compiling.
        return (self,) if order == 0 else ()

    def plain_path(self) -> FastPath:
        return self

    def begin(self, state: SwitchedState, piece: Index) -> tuple[None, Bool[Array, ""]]:
        return None, (state.probed >= 0) & ~self.is_due(state)

    def step(
        self, state: SwitchedState, _: None, target: Time, piece: Index
    ) -> tuple[SwitchedState, None, Bool[Array, ""]]:
        moved, valid = self._moved(state, target, self.integrate(state, target, piece), piece)
        return moved, None, valid

    def _steepness(self, t: Time, x: Vector) -> PerSurface:
        return slopes_of(self.surfaces, t, x) if self.slopes is None else self.slopes

    def _across(self, middle: PerSurface, t: Time, x: Vector) -> PerSurface:
        return middle + depth_of(self.surfaces.values(t, x), self._steepness(t, x)) / self.eps

    def _signs(self, across: PerSurface) -> PerSurface:
        return 2 * jax.vmap(self.phi)(across) - 1

    def _moved(
        self, state: SwitchedState, t: Time, y: Packed, piece: Index
    ) -> tuple[SwitchedState, Array]:
        """The state after a step, and whether that is finite and has crossed no strip."""
        x, changes = y[: len(state.x)], y[len(state.x) :]
        moved = replace(state, t=t, x=x, across=self._across(state.middle, t, x))
        low, high = jnp.minimum(state.across, moved.across), jnp.maximum(state.across, moved.across)
        met = ((high > 0) & (low < 1)) | (changes != 0)
        if self.leaps is not None:
            missed = self.leaps.missed(
                lambda model, t, x: model.surfaces.values(t, x) if model.surfaces else x[:0],
                jnp.int32(0),
                (state.t, state.x),
                (t, x),
                jnp.where(met, high - low, 0),
            )
            moved = replace(moved, doubts=raised(state.doubts, "leap", missed, t))

        def probe() -> tuple[Index, Array]:
            # One surface a step, in turn, so that a step costs the same however many there are.
            frozen, end = lax.stop_gradient((self, moved))
            surfaces = jnp.arange(len(met), dtype=jnp.int32)
            turns = jnp.where(met, (surfaces - state.probed - 1) % len(met), len(met))
            surface = jnp.argmin(turns).astype(jnp.int32)
            now, gains = frozen._speeds(end, surface, piece)
            gain, sign = gains[surface], frozen._signs(end.across)[surface]
            below, above = now[surface] - gain * (1 + sign), now[surface] + gain * (1 - sign)
            # The sum of a column bounds the stiffness of strips that are coupled.
            coupled = 2 * jnp.sum(jnp.where(met, jnp.abs(gains), 0))
            fastest = jnp.max(jnp.where(met, jnp.abs(now), 0))
            own = frozen.demand(below, above, now[surface])
            demand = jnp.fmax(own, frozen.demand(0 * coupled, coupled, fastest))
            return surface, jnp.fmax(end.demand, demand)

        probed, demand = lax.cond(jnp.any(met), probe, lambda: (state.probed, state.demand))
        quiet = jnp.all(jnp.isfinite(x)) & ~jnp.any(_has_crossed(moved) | jnp.isnan(moved.across))
        return replace(moved, probed=probed, demand=demand), quiet

    def _speeds(
        self, state: SwitchedState, surface: Index, piece: Index
    ) -> tuple[PerSurface, PerSurface]:
        """The speed across each strip, and its derivative in the sign of `surface`."""
        t, x, slopes = state.t, state.x, self._steepness(state.t, state.x)

        def speeds(signs: PerSurface) -> PerSurface:
            velocity = self.model.field(jnp.int32(0), t, x, piece, signs)
            return divide(rate(self.surfaces.values, t, x, velocity)[1], slopes)

        direction = (jnp.arange(len(slopes), dtype=jnp.int32) == surface).astype(x.dtype)
        return jax.jvp(speeds, (self._signs(state.across),), (direction,))

    def _middles(self, state: SwitchedState, piece: Index) -> PerSurface:
        """Shifts the strip of a surface that repels a start exactly on it, to follow `side`."""

        def repels(surface: Index) -> Array:
            now, gains = self._speeds(state, surface, piece)
            return gains[surface] > jnp.abs(now[surface])

        def middle(surface: Index) -> Array:
            shifted = lax.cond(state.across[surface] == 0.5, repels, lambda _: False, surface)
            return jnp.where(shifted, (1 + state.side[surface].astype(state.x.dtype)) / 2, 0.5)

        return lax.map(middle, jnp.arange(self.surfaces.count, dtype=jnp.int32))


def _has_crossed(state: SwitchedState) -> Bool[Array, " surfaces"]:
    return jnp.where(state.side > 0, state.across <= 0, state.across >= 1)
