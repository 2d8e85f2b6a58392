"""The relaxed execution of a `HybridSystem`: the blended field, and steps without events."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._model.execution import Entry, Gear, Point
from .._model.linalg import divide
from .._model.model import HybridModel, Index, Time, Vector
from .._model.outcomes import Result
from .._solvers.runge_kutta import Field
from . import crossings, jumps
from .charts import NOWHERE, Charts
from .gliding import Blended, Free
from .scheme import Packed, Scheme
from .state import ARMED, DUE, ENTERING, INSIDE, Aim, State, Strips

# The inverses are part of every checkpoint of reverse mode, so only this many entries are kept.
MOST_KEPT = 1024


class Trial(NamedTuple):
    """The state at the end of a step, and what the step met."""

    moved: State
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
    """The paper's scheme. With `literal`, only the far side of a strip fires its edge.

    `too_narrow` is the culprit to report for an ε that the dtype cannot resolve at a guard.
    """

    charts: Charts
    literal: bool = eqx.field(static=True)
    too_narrow: int = eqx.field(static=True)

    @property
    def model(self) -> HybridModel:
        """The model that is run."""
        return self.charts.model

    def start(self, t: Time, x: Vector, mode: Array) -> State:
        charts, slots, n = self.charts, self.model.slots, len(x)
        none, zero, no = jnp.int32(-1), jnp.int32(0), jnp.zeros(slots, bool)
        kept = charts.flat and not charts.only_switches and slots * n * n <= MOST_KEPT
        strips = Strips(
            status=jumps.examine(charts, mode, t, x, no, self.eps),
            arrival=jnp.full(slots, NOWHERE, jnp.int32),
            lossy=no,
            advancing=no,
            z=None if charts.only_switches else jnp.zeros((slots, n), x.dtype),
            inverse=jnp.zeros((slots, n, n), x.dtype) if kept else None,
        )
        never = jnp.zeros_like(t)
        aim = Aim(none, never, jnp.zeros_like(x), jnp.array(False))
        success = jnp.int32(Result.SUCCESS)
        return State(t, x, mode, strips, aim, zero, zero, never, never, success, none, none)

    def point(self, state: State) -> Point:
        status = state.strips.status
        return Point(
            state.t, state.x, state.mode, jnp.any((status == ENTERING) | (status == INSIDE))
        )

    def pack(self, state: State) -> Packed:
        """x, then z, then the integral of the demand over the step."""
        z = [] if state.strips.z is None else [state.strips.z.ravel()]
        return jnp.concatenate([state.x, *z, jnp.zeros(1, state.x.dtype)])

    def unpack(self, state: State, y: Packed) -> tuple[Vector, Float[Array, "slots n"] | None]:
        """The x and z in `y`."""
        n, z = len(state.x), state.strips.z
        return y[:n], None if z is None else y[n:-1].reshape(z.shape)

    def flow(self, state: State, piece: Index, *, surely: bool = False) -> Field:
        """f + Σₑ φₑ (fₑ − f), over the active strips: the paper's blend where there is one.

        `surely` promises that every slot blends, which saves a branch.
        """
        charts, strips = self.charts, state.strips

        def field(t: Time, y: Packed) -> Packed:
            x, z = self.unpack(state, y)
            free = self.model.field(state.mode, t, x, piece)
            edges = self.model.edges_of(state.mode)
            active = (strips.arrival != NOWHERE) & (self.model.guard_values(state.mode, t, x) > 0)

            def blend(slot: Index | int) -> tuple[Vector, Vector, Array]:
                own = jax.tree.map(lambda rows: rows[slot], replace(strips, z=z))
                here = charts.gauge(edges[slot], t, x)
                weight = self.phi(here.depth / self.eps)
                pulled, lost = charts.pulled_back_field(
                    edges[slot], own.arrival, t, x, own.z, piece, own.inverse
                )
                near, far = here.rate(free), here.rate(pulled)
                demand = self.demand(near, far, near + weight * (far - near))
                return weight * (pulled - free), weight * lost, demand

            def add(
                sums: tuple[Vector, Array], slot: Index | int
            ) -> tuple[tuple[Vector, Array], Vector]:
                nothing = jnp.zeros_like(x), jnp.zeros_like(x), jnp.zeros_like(t)
                change, lost, demand = (
                    blend(slot)
                    if surely
                    else lax.cond(active[slot], blend, lambda _: nothing, slot)
                )
                return (sums[0] + change, jnp.maximum(sums[1], demand)), lost

            sums, lost = (free, jnp.zeros_like(t)), jnp.zeros((self.model.slots, len(x)), x.dtype)
            if charts.blending and self.model.slots == 1:
                sums, lost = add(sums, 0)
            elif charts.blending:
                sums, lost = lax.scan(add, sums, jnp.arange(self.model.slots, dtype=jnp.int32))
            return jnp.concatenate([sums[0], *([] if z is None else [lost.ravel()]), sums[1][None]])

        return field

    def end(self, state: State, target: Time) -> Time:
        return jnp.where(state.aim.slot >= 0, state.aim.t, target)

    def settle(
        self, state: State, target: Time, y: Packed, piece: Index
    ) -> tuple[State, Bool[Array, ""]]:
        trial = self.trial(state, self.end(state, target), y)
        moved, zero = trial.moved, jnp.int32(0)
        cases = [
            (~trial.finite, lambda: crossings.fail_nonfinite(self.charts, state, moved)),
            (
                jnp.any(trial.entered),
                lambda: crossings.enter(self, state, moved, trial.entered, piece),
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

    def read(self, state: State, t: Time, y: Packed) -> Point:
        x, z = self.unpack(state, y)
        depths = self.charts.depths(state.mode, t, x)
        status = state.strips.status
        inside = ((status == ENTERING) | (status == INSIDE)) & (depths > 0)
        beyond = inside & (depths > self.eps) & (state.strips.arrival != NOWHERE)

        def glued() -> Point:
            """Beyond the strip, the step has been following the target's field."""
            there = replace(state, t=t, x=x, strips=replace(state.strips, z=z))
            mode, after = jumps.land(self.charts, there, jnp.argmax(beyond))
            return Point(t, after, mode, jnp.any(inside & ~beyond))

        return lax.cond(jnp.any(beyond), glued, lambda: Point(t, x, state.mode, jnp.any(inside)))

    def is_due(self, state: State) -> Bool[Array, ""]:
        return jnp.any(state.strips.status == DUE)

    def fire(self, state: State) -> tuple[State, Entry]:
        return jumps.fire(self.charts, state, self.h)

    def gears(self, order: int) -> tuple[Gear, ...]:
        # Beside the cost of derivatives, a second loop gains too little to be worth compiling.
        return (Free(self), Blended(self)) if order == 0 and self.charts.blending else (Free(self),)

    def trial(self, state: State, t: Time, y: Packed) -> Trial:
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
        return Trial(
            moved=replace(state, t=t, x=x, strips=after, demand=jnp.maximum(state.demand, demand)),
            entered=(strips.status == ENTERING) | ((strips.status == ARMED) & (values > 0)),
            crossed=inside & (depths > self.eps),
            turned=inside & strips.lossy & winding & (not self.literal),
            finite=jnp.all(jnp.isfinite(y[:-1])) & ~jnp.any(jnp.isnan(values)),
            escaped=crossings.excess(charts, mode, x) > allowed,
        )
