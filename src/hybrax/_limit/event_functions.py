"""The functions whose rise through zero stops the flow."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax.arrays import at, epsilon, select
from .._jax.tree import Tree
from .._model.geometry import rate
from .._model.linalg import divide, matvec
from .._model.model import Index, Time, Vector
from .._model.tolerances import loose, or_zero, rounding
from .._solvers.inherited import inherited_rounding
from .._solvers.integrator import Integrator, Step
from .._solvers.monitor import Monitor, StepError
from .._solvers.step_control import LEAST_FACTOR, Tolerances, shortest_step
from .guard_jet import GuardJet
from .guard_model import GuardModel
from .multipliers import Constrained, constrained_at
from .partners import far_margins
from .state import (
    ABOVE,
    ACTIVE,
    CROSSED,
    FREE,
    LET_GO,
    OUTSIDE,
    PUSHED,
    ActiveSet,
    Flags,
    Multipliers,
    Values,
)
from .working_set import WorkingSet, magnitudes

EventValues = Float[Array, " functions"]

# What comes before an evaluation: a step and a projection on the active guards, that projection
# alone, or nothing. Each is the first call that `_constrained_step` makes.
STEP, PROJECT, STAY = -1, 0, 1
# The most that a step drifts off an active guard, as a share of its length, at low and high order.
DRIFT = (5e-2, 1e-3)


class Tried(NamedTuple):
    """A step of `dt` from `(t, x)` to `y`, and its `error`."""

    t: Time
    dt: Array
    x: Vector
    y: Vector
    error: Vector


class Evaluation(NamedTuple):
    """A state, put back on the active guards, and the event functions there."""

    x: Vector
    velocity: Vector
    values: EventValues
    slopes: EventValues
    noise: Float[Array, " margins"]  # The rounding error of the active guards' margins.
    spread: Values  # What the active guards' forces add to the scale of each guard.
    multipliers: Multipliers
    cancelled: Vector  # The size of what the active guards take out of the field.
    unprojected: tuple[Step, Vector] | None = (
        None  # For an estimate: the step, and the field there.
    )


class Held(NamedTuple):
    """The motion on the active guards at a point.

    The stages of a step need only its `velocity`, so the rest are functions. One gives the point
    `projected` on those guards, and the other what is `measured` there, apart from the slopes.
    """

    velocity: Vector
    projected: Callable[[], Vector]
    measured: Callable[[], Evaluation]


def cancelled(free: Vector, velocity: Vector) -> Vector:
    """How much of the `free` field a reaction can have cancelled, to leave `velocity`.

    The reaction itself may be without bound, as at a jam, and would then excuse any error.
    """
    return jnp.minimum(jnp.abs(velocity - free), jnp.abs(free))


class EventFunctions(Tree):
    """The motion while `active_set` stays as it is, and what would change it.

    The event functions are the guards, then the faces of the domain, then blocks of margins of
    the active guards.
    """

    model: GuardModel
    integrator: Integrator
    active_set: ActiveSet

    @property
    def is_constrained(self) -> Bool[Array, ""]:
        """Whether any guard constrains the motion."""
        return jnp.any(self.active_set.active)

    def layout(self) -> tuple[np.ndarray, np.ndarray]:
        """The cause and the slot that each event function stands for."""
        capabilities = self.model.capabilities
        blocks = [LET_GO] * capabilities.leaps + [LET_GO] + [PUSHED] * capabilities.pairs
        blocks += [LET_GO] * capabilities.conditions
        blocks = blocks + [PUSHED] * capabilities.far_edges if capabilities.holds else []
        causes = [CROSSED] * capabilities.slots + [OUTSIDE] * capabilities.faces
        causes += [cause for cause in blocks for _ in range(capabilities.slots)]
        slots = (
            [*range(capabilities.slots)]
            + [0] * capabilities.faces
            + [*range(capabilities.slots)] * len(blocks)
        )
        return np.array(causes), np.array(slots)

    def either(self, active: Any, free: Any) -> Any:
        """`active()` while a guard constrains the motion, and otherwise `free()`."""
        return (
            lax.cond(self.is_constrained, active, free) if self.model.capabilities.holds else free()
        )

    def free_field(self, t: Time, x: Vector) -> Vector:
        """The field of the mode."""
        return self.model.field(self.active_set.mode, t, x)

    def free_step(
        self, t: Time, x: Vector, dt: Array, first: Vector | None = None, estimated: bool = True
    ) -> Step:
        """One step of the integrator along the field of the mode."""
        return self.integrator.attempt(
            self.free_field, t, x, dt, first, self.model.capabilities.is_small, estimated
        )

    def step_error(self, unprojected: Any, x: Vector, dt: Array) -> StepError:
        """The error of a step from `x`."""
        (step, last), x, dt = lax.stop_gradient((unprojected, x, dt))
        return StepError.of(self.integrator.estimate(step, x, dt, last), step, last, dt)

    def error_at(self, end: Evaluation, x: Vector, dt: Array) -> StepError:
        """The error of the step from `x` to `end`. What its projection has moved is error too.

        A reaction that cancels a force leaves its rounding in the field. No shorter step would
        remove that, so it is not counted. Else a body at rest at the origin, whose tolerance is
        nearly zero, could take no step.
        """
        assert end.unprojected is not None
        found = self.step_error(end.unprojected, x, dt)
        error = jnp.maximum(found.error, jnp.abs(end.x - end.unprojected[0].x))
        if not self.model.capabilities.holds:
            return found._replace(error=error)
        # Each state may inherit the rounding of the others, as a position does that of its speed.
        noise = rounding(x) * end.cancelled + epsilon(x) * jnp.max(end.cancelled)
        return found._replace(
            error=jnp.maximum(error - dt * noise, 0), change=jnp.maximum(found.change - noise, 0)
        )

    def monitored(
        self, monitor: Monitor, error: StepError, t: Time, dt: Array, size: Vector, chosen: bool
    ) -> Monitor:
        """`monitor` after a step of `dt` from `t`, among states of this `size`."""
        t, dt, size = lax.stop_gradient((t, dt, self.model.moving(size)))
        return monitor.after(
            error, t, dt, size, self.model.piece, self.integrator.stability, chosen
        )

    def ratio(
        self, tolerances: Tolerances, error: Vector, x: Vector, y: Vector, size: Vector
    ) -> Array:
        """`Tolerances.ratio`, with the most rounding that a state could inherit.

        Discrete states play no part.
        """
        error, x, y, size = map(self.model.continuous, (error, x, y, size))
        return tolerances.ratio(error, x, y, size, self._most_inherited(error, x, y, size))

    def own_ratio(
        self, tolerances: Tolerances, step: Tried, size: Vector, inherited: Vector | float = 0.0
    ) -> tuple[Array, Bool[Array, ""]]:
        """`ratio` with no more than the rounding that a free `step` is known to have `inherited`,
        and whether more of it could lengthen the steps.
        """
        error, x, y, size = map(self.model.continuous, (step.error, step.x, step.y, size))
        most, own = self._most_inherited(error, x, y, size), tolerances.allowed(x, y, size)
        # The most is allowed under a guard's force, and in a step that is nearly the shortest. That
        # may take a state from zero over a jump that is not located, with an error like its size.
        unmeasured = self.is_constrained | (LEAST_FACTOR * step.dt <= 2 * shortest_step(step.t))
        inherited = jnp.where(unmeasured, most, jnp.minimum(most, inherited))
        # An error of under a tenth of what is allowed lets the steps grow in any case.
        matters = (most > own + inherited) & (10 * error > own + inherited)
        ratio = tolerances.ratio(error, x, y, size, inherited)
        return ratio, jnp.any(matters) & (tolerances.atol is None)

    def measured_ratio(
        self, tolerances: Tolerances, step: Tried, size: Vector, known: Vector
    ) -> tuple[Array, Vector]:
        """`own_ratio` with the rounding measured where it matters, and that rounding as a rate.

        It is at least the rate `known` from earlier steps, since a measurement can miss it.
        """
        ratio, matters = self.own_ratio(tolerances, step, size, step.dt * known)
        if tolerances.atol is not None or len(size) == 1:
            return ratio, known

        def measured() -> tuple[Array, Vector]:
            t, dt, moved = step.t, step.dt, self.model.moving(jnp.maximum(size, jnp.abs(step.y)))
            found = inherited_rounding(self.free_field, t + dt, step.y, dt, moved)
            found = jnp.maximum(known, divide(found, dt))
            ratio = self.own_ratio(tolerances, step, size, dt * found)[0]
            return ratio, jnp.where(ratio <= 1, found, known)

        return lax.cond(matters, measured, lambda: (ratio, known))

    def _most_inherited(self, error: Vector, x: Vector, y: Vector, size: Vector) -> Vector:
        """The rounding of the largest state that reaches each. In free motion, that must move."""
        largest = self.model.moving(jnp.maximum(size, jnp.maximum(jnp.abs(x), jnp.abs(y))))
        coupling = self.model.capabilities.coupling
        sources = coupling.sources(jnp.where((error > 0) | (x != y), largest, 0))
        if self.model.capabilities.holds:
            sources = jnp.where(self.is_constrained, coupling.sources(largest, True), sources)
        return epsilon(x) * sources

    def constrained(self, t: Time, x: Vector) -> tuple[Constrained, GuardJet]:
        """The motion on the active guards."""
        return constrained_at(self.model, self.active_set, t, x)

    def held(self, t: Time, x: Vector) -> Held:
        """That motion, as a step uses it."""
        motion, jet = self.constrained(t, x)

        def projected() -> Vector:
            if not self.model.capabilities.leaps:
                return motion.projected
            # A guard that has leapt away must not take the state with it.
            return jnp.where(jnp.any(self.leapt(motion, jet, x)), x, motion.projected)

        def measured() -> Evaluation:
            values, noise = self.margins(motion, jet, x)
            return Evaluation(
                x=x,
                velocity=motion.velocity,
                values=values,
                slopes=jnp.zeros_like(values),
                noise=noise,
                spread=jet.spread(motion.velocity, self.model.h),
                multipliers=motion.multipliers,
                cancelled=cancelled(jet.f, motion.velocity),
            )

        return Held(motion.velocity, projected, measured)

    def no_multipliers(self) -> Multipliers:
        """Those of a free motion."""
        return jnp.zeros(self.model.capabilities.slots, self.model.h.dtype)

    def kept(self) -> Multipliers | None:
        """Those, if a state keeps its multipliers."""
        capabilities = self.model.capabilities
        return self.no_multipliers() if capabilities.slides or capabilities.contacts else None

    def longest_step(self) -> Array | None:
        """The longest that the next step may be, whatever its error, if there is such a bound."""
        return None

    def time_scale(self, t: Time, longest: Array, tau: Array | float = 0.0) -> Array:
        """That of the model for judging a graze, `tau` into a step from `t`."""
        return self.model.grazing_scale(longest, tau)

    def constrained_field(self, t: Time, x: Vector) -> Vector:
        """The field on the active guards."""
        return self._working()[0].held(t, x).velocity

    def margins_at(self, t: Time, x: Vector) -> Array:
        """The margins of the active guards at a point."""
        events, widened = self._working()
        return widened(events.held(t, x).measured().values, -1)

    def field(self, t: Time, x: Vector) -> Vector:
        """The field that applies."""
        return self.either(lambda: self.constrained_field(t, x), lambda: self.free_field(t, x))

    def step(self, t: Time, x: Vector, dt: Array, estimated: bool = False) -> Evaluation:
        """One step of the integrator, put back on the active guards.

        Of the event functions, only the margins are filled in.
        """

        def free() -> Evaluation:
            step = self.free_step(t, x, dt, None, estimated)
            here = self._free(step.x, jnp.zeros_like(x))
            return (
                here._replace(unprojected=(step, self.free_field(t + dt, step.x)))
                if estimated
                else here
            )

        return self.either(
            lambda: self._constrained_step(t, x, dt, t + dt, None, STEP, (0.0,), estimated), free
        )

    def guards(self, t: Time, x: Vector, switches: bool = True) -> Values:
        """The guard in each slot, with or without those of the `switches`."""
        return self.model.guards(self.active_set.mode, t, x, switches)

    def boundaries(self, t: Time, x: Vector, switches: bool = True) -> Array:
        """The guards that are not active, signed to be negative now, and the domain's faces."""
        status, mode = self.active_set.status, self.active_set.mode
        g = self.guards(t, x, switches)
        status = status[: len(g)]
        g = jnp.where(status == FREE, g, jnp.where(status == ABOVE, -g, -1))
        return (
            jnp.concatenate([g, self.model.bound.outside(mode.number, x)])
            if self.model.capabilities.faces
            else g
        )

    def leapt(self, motion: Constrained, jet: GuardJet, x: Vector) -> Flags:
        """The active guards that are further from zero at `x` than a step's drift can explain."""
        drift = DRIFT[self.integrator.order >= 4] * jet.spread(motion.velocity, self.model.h)
        drift += loose(x) * (matvec(jnp.abs(jet.g_x), jnp.abs(x)) + jnp.abs(jet.g_t * jet.t))
        g = self.model.guards(self.active_set.mode, jet.t, x)
        return (self.active_set.status == ACTIVE) & (jnp.abs(g) > drift)

    def margins(self, motion: Constrained, jet: GuardJet, x: Vector) -> tuple[Array, Array]:
        """The margins of the active guards, negative while they hold, and their rounding errors."""
        model, active_set = self.model, self.active_set
        active = active_set.status == ACTIVE
        blocks = [(active, -motion.near, motion.noise)]
        if model.capabilities.leaps:
            blocks.insert(0, (self.leapt(motion, jet, x), jnp.ones_like(jet.g), 0 * jet.g))
        if model.capabilities.pairs:
            blocks.append((active & jnp.isfinite(motion.far), -motion.far, motion.noise))
        if model.capabilities.conditions:
            xs = jnp.where(active_set.tangent[:, None], jet.incoming(model.h), jet.x[None])
            blocks.append((active, -model.enabled(active_set.mode, jet.t, xs), 0 * motion.noise))
        if model.capabilities.far_edges:
            blocks.append((active & ~active_set.impact, *far_margins(model, active_set, jet)))
        values = jnp.concatenate([jnp.where(on, value, -1) for on, value, _ in blocks])
        return values, jnp.concatenate([jnp.where(on, noise, 0) for on, _, noise in blocks])

    def evaluate(
        self, t: Time, x: Vector, dt: Array, end: Time, first: Vector, plan: Array
    ) -> Evaluation:
        """Evaluates everything at the time `end`, which is `dt` after `(t, x)`, as `plan` says.

        `first` is the field at `(t, x)`. This is never differentiated. The margins hold second
        derivatives already, so their slopes are differences along the motion, of second order.
        """

        def free() -> Evaluation:
            if self.model.capabilities.is_small:
                stayed = jax.tree.map(lambda _: x, jax.eval_shape(self.free_step, t, x, dt, first))
                step = lax.cond(
                    plan == STEP, lambda: self.free_step(t, x, dt, first), lambda: stayed
                )
                velocity = self.free_field(end, step.x)
            else:
                step, velocity = self.integrator.step_then(
                    lambda call, s, y, _: (self.free_field(jnp.where(call < 0, s, end), y),) * 2,
                    *(t, x, jnp.where(plan == STEP, dt, 0), first, x),
                    (jnp.where(plan == STEP, -1, 0).astype(jnp.int32), 1),
                    True,
                )
            return self._free(step.x, velocity)._replace(unprojected=(step, velocity))

        here = self.either(
            lambda: self._constrained_step(t, x, dt, end, first, plan, (0, 2, -0.5), True), free
        )
        values, slopes = rate(self.boundaries, end, here.x, here.velocity)
        slopes = jnp.concatenate([slopes, here.slopes])
        if self.model.bound.triggers:  # A condition may be true by a tie, and stay so.
            passes = self.model.passes(self.active_set.mode)
            tied = (values > 0) & (slopes[: len(values)] == 0)
            values = jnp.where(
                tied & jnp.pad(passes, (0, self.model.capabilities.faces)), 1, values
            )
        return here._replace(
            values=jnp.concatenate([values, here.values]),
            slopes=or_zero(slopes),
        )

    def noise(self, t: Time, x: Vector) -> tuple[Any, Any]:
        """A function that gives the rounding error of the event functions near `x`, and the
        `magnitudes` of the guards and faces.
        """
        h, spread = self.model.h, magnitudes(self.model, self.boundaries, t, x)

        def noise(here: Evaluation) -> EventValues:
            size = spread(jnp.abs(t) + h, jnp.abs(x) + h * jnp.abs(here.velocity))
            size += jnp.pad(
                jnp.nan_to_num(here.spread, posinf=0), (0, self.model.capabilities.faces)
            )
            drift = jnp.abs(here.slopes[len(size) :]) * (jnp.abs(t) + h)
            return jnp.concatenate([rounding(x) * size, here.noise + rounding(x) * drift])

        return noise, spread

    def _working(self) -> tuple["EventFunctions", Any]:
        """The same on a working set, and what takes its blocks of values to all the slots."""
        if not self.model.capabilities.working:
            return self, lambda values, _: values
        own = WorkingSet.holding(self.model, self.active_set)

        def widened(values: Array, padding: float) -> Array:
            others = jnp.full(self.model.capabilities.slots, padding, values.dtype)
            blocks = values.reshape(-1, own.model.capabilities.slots)
            return jax.vmap(own.widened, (0, None))(blocks, others).ravel()

        return EventFunctions(own.model, self.integrator, own.narrowed(self.active_set)), widened

    def _free(self, x: Vector, velocity: Vector) -> Evaluation:
        capabilities = self.model.capabilities
        margins = jnp.zeros(
            len(self.layout()[0]) - capabilities.slots - capabilities.faces, x.dtype
        )
        slots = jnp.zeros(capabilities.slots, x.dtype)
        multipliers, nothing = self.no_multipliers(), jnp.zeros_like(x)
        return Evaluation(x, velocity, margins - 1, margins, margins, slots, multipliers, nothing)

    def _constrained_step(
        self,
        t: Time,
        x: Vector,
        dt: Array,
        end: Time,
        first: Vector | None,
        plan: Array | int,
        stencil: tuple[float, ...],
        estimated: bool,
    ) -> Evaluation:
        """The stages of a step, its projection, and the margins at each point of `stencil`.

        They are calls from one place, so that the constrained motion, which is most of the code,
        is compiled once.
        """
        if self.model.capabilities.working:
            events, widened = self._working()
            here = events._constrained_step(t, x, dt, end, first, plan, stencil, estimated)
            names = ("slopes", "noise", "spread", "multipliers")
            others = {name: widened(getattr(here, name), 0) for name in names}
            return here._replace(values=widened(here.values, -1), **others)
        eps = epsilon(x)
        gap = lax.stop_gradient(
            (end + jnp.maximum(4 * eps ** (1 / 3) * self.model.h, 64 * eps * jnp.abs(end))) - end
        )

        def evaluate(
            call: Index, s: Time, y: Vector, both: tuple[Evaluation, Vector]
        ) -> tuple[Vector, Any]:
            memo, last = both
            sample = call - STAY
            ahead = jnp.maximum(sample, 0).astype(x.dtype) * gap
            s = jnp.where(call >= PROJECT, end + ahead, s)
            y = jnp.where(sample >= 0, memo.x + ahead * memo.velocity, y)
            motion = self.held(s, y)

            def project() -> Evaluation:
                return memo._replace(x=motion.projected())

            def measure() -> Evaluation:
                here = motion.measured()._replace(x=memo.x, slopes=memo.slopes)
                if len(stencil) == 1:
                    return here
                change = at(jnp.asarray(stencil, x.dtype), sample) * (here.values - memo.values)
                return select(sample == 0, here, memo._replace(slopes=memo.slopes + change))

            last = jnp.where(call == PROJECT, motion.velocity, last)
            return motion.velocity, (lax.cond(sample >= 0, measure, project), last)

        start, calls = self._free(x, jnp.zeros_like(x)), (plan, STAY + len(stencil))
        dt = dt if isinstance(plan, int) else jnp.where(plan == STEP, dt, 0)
        step, (here, last) = self.integrator.step_then(
            evaluate, t, x, dt, first, (start, x), calls, estimated
        )
        slopes = jnp.where(jnp.abs(here.slopes) > 4 * here.noise, here.slopes, 0)
        return here._replace(slopes=slopes / gap, unprojected=(step, last) if estimated else None)
