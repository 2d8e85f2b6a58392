"""A mechanism as its user writes it, and as the system of one mode that every tool takes."""

import itertools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._jax.arrays import is_traced
from .coordinates import Coordinates, Positions, Speeds
from .halves import doubt_about_halves, has_further_leaves
from .layout import Layout, is_vector, real_result
from .linalg import definite_inverse, matvec
from .switches.library import assume_smooth
from .systems import Description, Edge, HybridSystem, require_callable
from .traced import call_user

MODE = "motion"
# The largest value of each coefficient. None is negative.
COEFFICIENTS = {"restitution": 1.0, "friction": np.inf}


class Contact(eqx.Module):
    """The constraint `gap(t, q, p)` ≥ 0, with impacts and Coulomb friction.

    `slip(t, q, v, p)` is the tangential speed, which is affine in v. Both may return a vector, for
    so many contacts. In space the slip has one more axis than the gap, for its two tangents, and
    friction is bounded by a cone. `restitution` and `friction` are numbers, vectors or functions
    of `p`.

    Example:
        >>> floor = hx.Contact(lambda t, q, p: q[1], slip=lambda t, q, v, p: v[0], friction=0.3)
    """

    gap: Callable[..., Any]
    slip: Callable[..., Any] | None
    restitution: Any
    friction: Any
    name: str | None = eqx.field(static=True)

    def __init__(
        self,
        gap: Callable[..., Any],
        *,
        slip: Callable[..., Any] | None = None,
        restitution: Any = 0.0,
        friction: Any = 0.0,
        name: str | None = None,
    ) -> None:
        what = "a contact" if name is None else f"contact {name!r}"
        require_callable(gap, f"The gap of {what}", "(t, q, p)")
        if slip is not None:
            require_callable(slip, f"The slip of {what}", "(t, q, v, p)")
        self.gap, self.slip, self.name = gap, slip, name
        self.restitution = _coefficient("restitution", what, restitution)
        self.friction = _coefficient("friction", what, friction)
        if slip is None and (callable(friction) or is_traced(friction) or np.any(self.friction)):
            raise ValueError(f"The friction of {what} needs slip=, the speed that it acts against.")


def _coefficient(role: str, what: str, value: Any) -> Any:
    if callable(value) or is_traced(value):
        return value
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"The {role} of {what} must be real, or a function of p, not {value!r}.")
    if not np.all((array >= 0) & (array <= COEFFICIENTS[role]) & np.isfinite(array)):
        wanted = "lie between 0 and 1" if role == "restitution" else "be finite and not negative"
        raise ValueError(f"The {role} of {what} must {wanted} (got {value}).")
    return array.astype(float)


class MechanicalSystem(Description):
    """The motion of `lagrangian(q, v, p)` under `force(t, q, v, u, p)`, between its `contacts`.

    The state is x = (q, v): one vector, a pair, or a dict with the keys "q" and "v". Any further
    leaves of such a dict are discrete, and the control and the edges see them.

    A contact acts as N ∇gap + T · ∂slip/∂v, with N ≥ 0 and |T| ≤ μ N, and the solution's `forces`
    has N and T. An impact obeys Newton's law with the same bound on the impulse, for all touching
    contacts at once.

    Args:
        lagrangian: The kinetic energy less the potential energy.
        contacts: A list of `Contact`s.
        force: Motors, damping and other generalised forces, with the shape of v.
        quaternions: The indices in q at which a unit quaternion starts, w first. In its place v has
            three entries, the angular velocity in the body's frame.
        constraints: A function `(t, q, p)` of values that stay zero, for joints and closed loops.
        edges: `Edge`s from the mode "motion" to itself or to None.

    Example:
        >>> ball = hx.MechanicalSystem(
        ...     lambda q, v, p: v[0] ** 2 / 2 - 9.81 * q[0],
        ...     [hx.Contact(lambda t, q, p: q[0], restitution=0.5)],
        ... )
        >>> round(float(hx.simulate(ball, [1.0, 0.0], t1=2.0).forces[-1, 0, 0]), 2)
        9.81
    """

    lagrangian: Callable[..., Any]
    contacts: tuple[Contact, ...]
    force: Callable[..., Any] | None
    quaternions: tuple[int, ...] = eqx.field(static=True)
    constraints: Callable[..., ArrayLike] | None
    edges: tuple[Edge, ...]

    def __init__(
        self,
        lagrangian: Callable[..., Any],
        contacts: Sequence[Contact] = (),
        *,
        force: Callable[..., Any] | None = None,
        quaternions: Sequence[int] = (),
        constraints: Callable[..., ArrayLike] | None = None,
        edges: Sequence[Edge] = (),
    ) -> None:
        require_callable(lagrangian, "The Lagrangian", "(q, v, p)")
        if force is not None:
            require_callable(force, "The force", "(t, q, v, u, p)")
        if constraints is not None:
            require_callable(constraints, "constraints", "(t, q, p)")
        if not isinstance(contacts, Iterable):
            raise TypeError("contacts must be a list of contacts: write contacts=[Contact(...)].")
        self.lagrangian, self.contacts, self.force = lagrangian, tuple(contacts), force
        for index, contact in enumerate(self.contacts):
            if not isinstance(contact, Contact):
                raise TypeError(f"contacts[{index}] must be a Contact, but is {contact!r}.")
        self.quaternions, self.constraints = _starts(quaternions), constraints
        self.edges = HybridSystem({MODE: lagrangian}, edges).edges  # That checks them.

    def _system(self) -> "Mechanism":
        return Mechanism(Motion(self, None), self.edges)


def _starts(quaternions: Sequence[int]) -> tuple[int, ...]:
    try:
        starts = sorted(map(operator.index, quaternions))
    except TypeError:
        raise TypeError(
            f"quaternions must be a list of indices in q, such as [3], but is {quaternions!r}."
        ) from None
    if any(later - start < 4 for start, later in itertools.pairwise([-4, *starts])):
        raise ValueError(
            f"Each quaternion takes four entries of q from its index on, so the indices {starts} "
            "must not be negative, and must be at least 4 apart."
        )
    return tuple(starts)


class Motion(eqx.Module):
    """The free field of `system`, with a last state that integrates `rate`, if there is one."""

    system: MechanicalSystem
    rate: Callable[..., Any] | None

    def __call__(self, t: Array, x: PyTree, u: Any, p: Any) -> PyTree:
        state, force = self._own(x), self.system.force
        packed, vector = self._packed(x)
        q, v = self.split(x)

        # Lagrange's equations for speeds that need not be q̇ (Poincaré, 1901).
        def momenta(q: Positions) -> Speeds:
            return jax.grad(self.lagrangian, 1)(q, v, p)

        def after_move(move: Speeds) -> Array:
            return self.lagrangian(q + packed.rates(q, move), v, p)

        momentum, convected = jax.jvp(momenta, (q,), (packed.rates(q, v),))
        pushes = jax.grad(after_move)(jnp.zeros_like(v)) - convected
        if packed.quaternions:
            pushes -= packed.gyroscopic(v, momentum)
        if force is not None:
            own = real_result(
                "The force", call_user("The force", force, t=t, q=q, v=v, u=u, p=p), q.dtype
            )
            if own.size != len(v):
                raise ValueError(f"The force must have the shape {v.shape} of v, not {own.shape}.")
            pushes += own.ravel()
        rates = jnp.concatenate(
            [packed.rates(packed.q(vector), v), matvec(self.inverse_mass(x, p), pushes)]
        )
        shaped = rates if _is_flat(state) else ravel_pytree(self._flowing(x))[1](rates)
        return shaped if self.rate is None else (shaped, self.rate(t, state, u, p))

    def has_further_leaves(self, state: PyTree) -> bool:
        """Whether `state` has discrete leaves beside q and v."""
        return has_further_leaves(state, bool(self.system.edges or self.system.quaternions))

    def doubt_about(self, state: PyTree) -> str | None:
        """Refuses a `state` that would be misread. If it may be, the result is a warning's text."""
        if _is_flat(state) or self.has_further_leaves(state):
            return None
        return doubt_about_halves(state, len(self.system.quaternions))

    def coordinates(self, x: PyTree) -> Coordinates:
        """Those of the vector that holds the tree `x`."""
        packed, state = self._packed(x)[0], self._own(x)
        if not self.has_further_leaves(state):
            return packed
        places = [(leaf.path[0], place.start) for leaf, place in Layout.of(state).places()]
        q_start, v_start = (min(at for key, at in places if key == name) for name in "qv")
        return packed._replace(q_start=q_start, v_start=v_start)

    def split(self, x: PyTree) -> tuple[Positions, Speeds]:
        """q and v. A step strays from the unit sphere, which the user's functions never see."""
        packed, vector = self._packed(x)
        return packed.q(assume_smooth(packed.normalised)(vector)), packed.v(vector)

    def _own(self, x: PyTree) -> PyTree:
        return x if self.rate is None else x[0]

    def _flowing(self, x: PyTree) -> PyTree:
        """The user's state, with None for its discrete leaves."""
        state = self._own(x)
        if not self.has_further_leaves(state):
            return state
        return {key: value if key in ("q", "v") else None for key, value in state.items()}

    def _packed(self, x: PyTree) -> tuple[Coordinates, Array]:
        """q and then v as one vector, and the coordinates in that."""
        state, quaternions = self._own(x), self.system.quaternions
        self.doubt_about(state)  # Only to refuse it: a doubt is told once, where x0 is given.
        vector = state if _is_flat(state) else ravel_pytree(self._flowing(x))[0]
        dof, odd = divmod(len(vector) - len(quaternions), 2)
        q_size = dof + len(quaternions)
        fewer = ", and v has one entry less than q for each quaternion" if quaternions else ""
        if self.has_further_leaves(state) and len(ravel_pytree(state["v"])[0]) != dof + odd / 2:
            sizes = [len(ravel_pytree(state[name])[0]) for name in "qv"]
            raise ValueError(
                f"The state of a mechanism is (q, v){fewer}, but q has {sizes[0]} entries and v "
                f"has {sizes[1]}."
            )
        if odd:
            raise ValueError(
                f"The state of a mechanism is (q, v){fewer}, but x0 has {len(vector)} entries."
            )
        if quaternions and quaternions[-1] + 4 > q_size:
            raise ValueError(
                f"A quaternion starts at q[{quaternions[-1]}], but q has only {q_size} entries."
            )
        return Coordinates(0, q_size, dof, quaternions), vector

    def lagrangian(self, q: Positions, v: Speeds, p: Any) -> Array:
        """The user's, checked."""
        value = call_user("The Lagrangian", self.system.lagrangian, q=q, v=v, p=p)
        value = real_result("The Lagrangian", value, q.dtype)
        if value.size != 1:
            raise ValueError(f"The Lagrangian must return a scalar, but has shape {value.shape}.")
        return value.reshape(())

    def mass(self, x: PyTree, p: Any) -> Float[Array, "dof dof"]:
        """∂²L/∂v²."""
        return jax.jacfwd(jax.grad(self.lagrangian, 1), 1)(*self.split(x), p)

    def inverse_mass(self, x: PyTree, p: Any) -> Float[Array, "dof dof"]:
        """Its inverse, which is NaN if it is singular."""
        return assume_smooth(definite_inverse)(self.mass(x, p))

    def constraints(self, t: Array, x: PyTree, p: PyTree) -> Float[Array, " constraints"]:
        """The user's, checked."""
        q, function = self.split(x)[0], self.system.constraints
        value = q[:0] if function is None else call_user("constraints", function, t=t, q=q, p=p)
        return real_result("constraints", value, q.dtype).ravel()

    def gap(self, index: int, t: Array, x: PyTree, p: Any) -> Array:
        """The gaps of one `Contact`, as the user shapes them."""
        what, q = f"The gap of {self.label(index)!r}", self.split(x)[0]
        value = call_user(what, self.system.contacts[index].gap, t=t, q=q, p=p)
        return real_result(what, value, q.dtype)

    def slip(self, index: int, t: Array, x: PyTree, p: Any) -> Float[Array, "tangents gaps"]:
        """Its slips. Without friction it has no tangent."""
        what, (q, v) = f"The slip of {self.label(index)!r}", self.split(x)
        gaps, slip = self.gap(index, t, x, p), self.system.contacts[index].slip
        if slip is None:
            return jnp.zeros((0, gaps.size), q.dtype)
        value = real_result(what, call_user(what, slip, t=t, q=q, v=v, p=p), q.dtype)
        if value.size != gaps.size and value.shape != (*gaps.shape, 2):
            raise ValueError(
                f"{what} has {value.size} entries, but its gap has {gaps.size}. It must have the "
                f"gap's shape {gaps.shape} for one tangent, or {(*gaps.shape, 2)} for a cone, and "
                f"not {value.shape}."
            )
        return value.reshape(gaps.size, -1).T

    def label(self, index: int) -> str:
        """The name of one `Contact`."""
        return self.system.contacts[index].name or f"contact {index}"


def _is_flat(x: PyTree) -> bool:
    return is_vector(x) and not isinstance(x, list | tuple)


class ContactGuard(eqx.Module):
    """Minus the gaps of contact number `index`, or its `slips`."""

    motion: Motion
    index: int = eqx.field(static=True)
    slips: bool = eqx.field(static=True)

    def __call__(self, t: Array, x: PyTree, p: Any) -> Array:
        if self.slips:
            return self.motion.slip(self.index, t, x, p).ravel()
        return -self.motion.gap(self.index, t, x, p).ravel()


class Mechanism(HybridSystem):
    """The free motion. After the user's `edges` it has one for the gaps of each contact, and then
    one for its slips, under which their events are logged.
    """

    motion: Motion | None = None

    def __init__(self, motion: Motion, edges: Sequence[Edge]) -> None:
        contacts = [
            Edge(MODE, MODE, ContactGuard(motion, i, slip), name=motion.label(i) + ": slip" * slip)
            for slip in (False, True)
            for i in range(len(motion.system.contacts))
        ]
        super().__init__({MODE: motion}, [*edges, *contacts])
        self.motion = motion

    def integrating(self, rate: Callable[..., Any], edges: Sequence[Edge]) -> "Mechanism":
        """The same on states (x, c), in which c integrates `rate(t, x, u, p)`.

        `edges` are its own, for such states.
        """
        assert self.motion is not None
        return Mechanism(Motion(self.motion.system, rate), edges[: len(self.motion.system.edges)])
