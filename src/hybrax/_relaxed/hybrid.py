"""The relaxed execution of a `HybridSystem`: the blended field, and steps without events."""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax.arrays import differentiated_if, select
from .._jax.tree import static
from .._model.execution import Entry, Point
from .._model.linalg import divide
from .._model.model import Index, Mode, Model, Time, Vector
from .._model.outcomes import Result
from .._solvers.integrator import Field
from . import crossings, jumps
from .charts import NOWHERE, Charts
from .doubts import can_creep, none_yet, raised
from .scheme import Packed, Scheme
from .state import ARMED, DUE, ENTERING, INSIDE, SPENT, Aim, HybridMemory, HybridState, Strips

# The inverses are part of every checkpoint of reverse mode, so only this many entries are kept.
MOST_KEPT = 1024
# A strip's term is computed in a branch, or chosen by a `where`, or the strip is surely active.
BRANCH, WHERE, SURELY = range(3)


class TrialStep(NamedTuple):
    """The state at the end of a step, and what the step met."""

    moved: HybridState
    entered: Bool[Array, " slots"]
    crossed: Bool[Array, " slots"]
    turned: Bool[Array, " slots"]
    finite: Bool[Array, ""]
    escaped: Bool[Array, ""]

    @property
    def quiet(self) -> Bool[Array, ""]:
        """Whether it met nothing."""
        return self.finite & ~self.escaped & ~jnp.any(self.entered | self.crossed | self.turned)


class HybridScheme(Scheme):
    """The paper's scheme. With `literal`, only the far side of a strip fires its edge."""

    charts: Charts
    literal: bool = static()

    @property
    def model(self) -> Model:
        """The model that is run."""
        return self.charts.model

    @property
    def codes(self) -> int:
        return 1

    def start(self, t: Time, x: Vector, mode: Mode) -> HybridState:
        charts, slots, n = self.charts, self.model.slots, len(x)
        none, zero, no = jnp.int32(-1), jnp.int32(0), jnp.zeros(slots, bool)
        kept = charts.flat and not charts.only_switches and slots * n * n <= MOST_KEPT
        status = jumps.examine(charts, mode.number, t, x, no, self.eps)
        strips = Strips(
            status=jnp.where(self.model.true_on_entry(mode.number, t, x), SPENT, status),
            arrival=jnp.full(slots, NOWHERE, jnp.int32),
            lossy=no,
            advancing=no,
            z=None if charts.only_switches else jnp.zeros((slots, n), x.dtype),
            inverse=jnp.zeros((slots, n, n), x.dtype) if kept else None,
            creeping=no if can_creep(self.model) else None,
        )
        never = jnp.zeros_like(t)
        aim = Aim(none, never, jnp.zeros_like(x), jnp.array(False))
        doubts = none_yet(
            t,
            resting=any(edge.reset and edge.source == edge.target for edge in self.model.edges),
            leap=self.leaps is not None,
            creep=strips.creeping is not None,
        )
        success = jnp.int32(Result.SUCCESS)
        return HybridState(
            t,
            x,
            mode.number,
            strips,
            aim,
            zero,
            zero,
            never,
            never,
            doubts,
            success,
            none,
            none,
        )

    def memory(self, state: HybridState) -> HybridMemory:
        return HybridMemory(state.strips, state.chain, state.jumped)

    def resumed(
        self, fresh: HybridState, memory: HybridMemory, moved: Bool[Array, ""], new_run: bool
    ) -> HybridState:
        charts, mode, before = self.charts, fresh.mode, memory.strips.status
        status = jumps.examine(charts, mode, fresh.t, fresh.x, before >= ENTERING, self.eps)
        status = jumps.still_spent(charts, mode, status, before == SPENT)
        strips = select(moved, replace(fresh.strips, status=status), memory.strips)
        return replace(fresh, strips=strips, chain=memory.chain, jumped=memory.jumped)

    def jump(self, state: HybridState, guard: Index, tick: Index) -> tuple[HybridState, Entry]:
        return jumps.tick(self.charts, state, self.h, guard, tick)

    def point(self, state: HybridState) -> Point:
        status = state.strips.status
        inside = ((status == ENTERING) | (status == INSIDE)) & ~self.charts.triggers(state.mode)
        return self._point(state, state.t, state.x, inside)

    def _point(self, state: HybridState, t: Time, x: Vector, inside: Array) -> Point:
        point = Point(t, x, state.mode, jnp.any(inside))
        if not self.charts.blending:
            return point
        weights = jax.vmap(self.phi)(self.charts.depths(state.mode, t, x, False) / self.eps)
        return replace(
            point, weights=jnp.where(inside & (state.strips.arrival != NOWHERE), weights, 0)
        )

    def pack(self, state: HybridState) -> Packed:
        """x, then z, then the integral of the demand over the step."""
        z = [] if state.strips.z is None else [state.strips.z.ravel()]
        return jnp.concatenate([state.x, *z, jnp.zeros(1, state.x.dtype)])

    def unpack(
        self, state: HybridState, y: Packed
    ) -> tuple[Vector, Float[Array, "slots n"] | None]:
        """The x and z in `y`."""
        n, z = len(state.x), state.strips.z
        return y[:n], None if z is None else y[n:-1].reshape(z.shape)

    def flow(self, state: HybridState, piece: Index, switch: int = BRANCH) -> Field:
        """f + Σₑ φₑ (fₑ − f), over the active strips: the paper's blend where there is one.

        The `switch` says how a strip's term is turned on.
        """
        strips = state.strips

        def field(t: Time, y: Packed) -> Packed:
            x, z = self.unpack(state, y)
            free = self.model.field(state.mode, t, x, piece)
            active = (strips.arrival != NOWHERE) & (self.model.guard_values(state.mode, t, x) > 0)
            here = self, replace(strips, z=z), t, x, free

            def add(
                sums: tuple[Vector, Array], slot: Index | int
            ) -> tuple[tuple[Vector, Array], Vector]:
                nothing = jnp.zeros_like(x), jnp.zeros_like(x), jnp.zeros_like(t)
                if switch == BRANCH:
                    blend = functools.partial(_term, *here, state.mode, slot, piece)
                    change, lost, demand = lax.cond(active[slot], blend, lambda: nothing)
                elif switch == WHERE:  # Outside the strip the term may be NaN.
                    inside = differentiated_if(active[slot], here)
                    term = _term(*inside, state.mode, slot, piece)
                    change, lost, demand = select(active[slot], term, nothing)
                else:
                    change, lost, demand = _term(*here, state.mode, slot, piece)
                return (sums[0] + change, jnp.maximum(sums[1], demand)), lost

            sums, lost = (free, jnp.zeros_like(t)), jnp.zeros((self.model.slots, len(x)), x.dtype)
            if self.charts.blending and self.model.slots == 1:
                sums, lost = add(sums, 0)
            elif self.charts.blending:
                sums, lost = lax.scan(add, sums, jnp.arange(self.model.slots, dtype=jnp.int32))
            return jnp.concatenate([sums[0], *([] if z is None else [lost.ravel()]), sums[1][None]])

        return field

    def end(self, state: HybridState, target: Time) -> Time:
        return jnp.where(state.aim.slot >= 0, state.aim.t, target)

    def settle(
        self, state: HybridState, target: Time, y: Packed, piece: Index
    ) -> tuple[HybridState, Bool[Array, ""]]:
        trial = self.trial(state, self.end(state, target), y)
        moved, zero = trial.moved, jnp.int32(0)
        if self.leaps is not None:  # If the step is taken again, it may stop short of the jump.
            state = replace(state, doubts=state.doubts | {"leap": moved.doubts["leap"]})
        cases = [
            (~trial.finite, lambda: crossings.fail_nonfinite(self.charts, state, moved)),
            (
                jnp.any(trial.entered),
                lambda: crossings.enter(self, self.charts, state, moved, trial.entered, piece),
            ),
            (state.aim.slot >= 0, lambda: crossings.hit(self.charts, state, moved, target)),
            (
                jnp.any(trial.crossed),
                lambda: crossings.cross(self.charts, state, moved, trial.crossed),
            ),
            (jnp.any(trial.turned), lambda: crossings.make_due(moved, trial.turned)),
        ]
        if self.model.faces:
            cases.append((trial.escaped, lambda: crossings.escape(self.charts, state, moved)))
        which = jnp.int32(len(cases))
        for number, (applies, _) in reversed(list(enumerate(cases))):
            which = jnp.where(applies, number, which)
        branches = [branch for _, branch in cases] + [lambda: replace(moved, splits=zero)]
        return lax.switch(which, branches), which == len(cases)

    def read(self, state: HybridState, t: Time, y: Packed) -> Point:
        x, z = self.unpack(state, y)
        depths = self.charts.depths(state.mode, t, x)
        status = state.strips.status
        inside = ((status == ENTERING) | (status == INSIDE)) & (depths > 0)
        inside &= ~self.charts.triggers(state.mode)
        beyond = inside & (depths > self.eps) & (state.strips.arrival != NOWHERE)

        def glued() -> Point:
            """Beyond the strip, the step has been following the target's field."""
            there = replace(state, t=t, x=x, strips=replace(state.strips, z=z))
            mode, after = jumps.land(self.charts, there, jnp.argmax(beyond))
            weights = None if here.weights is None else jnp.zeros_like(here.weights)
            return Point(t, after, mode, jnp.any(inside & ~beyond), None, weights)

        here = self._point(state, t, x, inside)
        return lax.cond(jnp.any(beyond), glued, lambda: here)

    def is_due(self, state: HybridState) -> Bool[Array, ""]:
        return jnp.any(state.strips.status == DUE)

    def fire(self, state: HybridState) -> tuple[HybridState, Entry]:
        return jumps.fire(self.charts, state, self.h)

    def trial(self, state: HybridState, t: Time, y: Packed) -> TrialStep:
        """Looks at a step from `state` that gave `y` at `t`."""
        charts, strips, mode = self.charts, state.strips, state.mode
        x, z = self.unpack(state, y)
        values = self.model.guard_values(mode, t, x)
        before, depths = charts.depths(mode, state.t, state.x), charts.depths(mode, t, x)
        inside = (strips.status == INSIDE) & (values > 0)
        # The demand is not integrated outside a strip, so only a step within tells its mean.
        within = jnp.all((strips.arrival == NOWHERE) | ((before > 0) & (values > 0)))
        demand = lax.stop_gradient(jnp.where(within, divide(y[-1], t - state.t), 0))
        after = replace(
            strips,
            status=jnp.where(values > 0, strips.status, ARMED),
            arrival=jnp.where(inside, strips.arrival, NOWHERE),
            advancing=inside & (strips.advancing | (depths > before)),
            z=None if z is None else jnp.where(inside[:, None], z, 0),
        )
        # In the near half, stages that leap from side to side can balance and wind z up as well.
        leaping = y[-1] > 2 * self.steps_per_crossing
        winding = jnp.where(depths > self.eps / 2, strips.advancing & (depths < before), leaping)
        # A face that coincides with a guard is no exit, as deep as the state is in the strip.
        allowed = self.eps + jnp.max(jnp.where(inside, depths, 0))
        doubts = state.doubts
        if "resting" in doubts:  # A bounce turns back inside its strip.
            bounces = inside & (strips.arrival == self.model.guards_of(mode))
            turned = bounces & strips.advancing & (depths < before)
            doubts = raised(doubts, "resting", jnp.any(turned), t)
        if strips.creeping is not None:
            doubts = raised(doubts, "creep", jnp.any(strips.creeping & inside & (before > 0)), t)
        if self.leaps is not None:
            missed = self.leaps.missed(
                lambda model, t, x: model.guard_values(mode, t, x),
                mode,
                (state.t, state.x),
                (t, x),
                jnp.where(strips.status == INSIDE, (depths - before) / self.eps, 0),
            )
            doubts = raised(doubts, "leap", missed, t)
        return TrialStep(
            moved=replace(
                state,
                t=t,
                x=x,
                strips=after,
                demand=jnp.maximum(state.demand, demand),
                doubts=doubts,
            ),
            entered=(strips.status == ENTERING) | ((strips.status == ARMED) & (values > 0)),
            crossed=inside & (depths > self.eps),
            turned=inside & strips.lossy & winding & (not self.literal),
            finite=jnp.all(jnp.isfinite(y[:-1])) & ~jnp.any(jnp.isnan(values)),
            escaped=crossings.excess(charts, mode, x) > allowed,
        )


def _term(
    scheme: HybridScheme,
    strips: Strips,
    t: Time,
    x: Vector,
    free: Vector,
    mode: Index,
    slot: Index | int,
    piece: Index,
) -> tuple[Vector, Vector, Array]:
    """What the strip in `slot` adds to the `free` field, its rate of z, and its demand."""
    own, edge = jax.tree.map(lambda rows: rows[slot], strips), scheme.model.guards_of(mode)[slot]
    here = scheme.charts.gauge(edge, t, x)
    weight = scheme.phi(here.depth / scheme.eps)
    pulled, lost = scheme.charts.pulled_back_field(
        edge, own.arrival, t, x, own.z, piece, own.inverse
    )
    near, far = here.rate(free), here.rate(pulled)
    demand = scheme.demand(near, far, near + weight * (far - near))
    return weight * (pulled - free), weight * lost, demand
