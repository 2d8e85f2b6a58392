"""A mechanism as its user writes it, and as the system of one mode that every tool takes."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from .._jax.arrays import is_traced
from .halves import doubt_about_halves
from .layout import is_vector, real_result
from .linalg import definite_inverse, matvec
from .switches.library import assume_smooth
from .systems import Description, Edge, HybridSystem, require_callable
from .traced import call_user

Vector = Float[Array, " n"]
MODE = "motion"
# The largest value of each coefficient. None is negative.
COEFFICIENTS = {"restitution": 1.0, "friction": np.inf}


class Contact(eqx.Module):
    """The constraint `gap(t, q, p)` ≥ 0, with impacts and Coulomb friction along one tangent.

    `slip(t, q, v, p)` is the tangential speed, which is affine in v. Both may return a vector, for
    so many contacts. `restitution` and `friction` are numbers, vectors or functions of `p`.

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

    The state is x = (q, v): one vector, a pair, or a dict with the keys "q" and "v". A contact acts
    as N ∇gap + T ∂slip/∂v, with N ≥ 0 and |T| ≤ μ N, and the solution's `forces` has N and T. An
    impact obeys Newton's law with the same bound on the impulse, for all touching contacts at once.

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

    def __init__(
        self,
        lagrangian: Callable[..., Any],
        contacts: Sequence[Contact] = (),
        *,
        force: Callable[..., Any] | None = None,
    ) -> None:
        require_callable(lagrangian, "The Lagrangian", "(q, v, p)")
        if force is not None:
            require_callable(force, "The force", "(t, q, v, u, p)")
        if not isinstance(contacts, Iterable):
            raise TypeError("contacts must be a list of contacts: write contacts=[Contact(...)].")
        self.lagrangian, self.contacts, self.force = lagrangian, tuple(contacts), force
        for index, contact in enumerate(self.contacts):
            if not isinstance(contact, Contact):
                raise TypeError(f"contacts[{index}] must be a Contact, but is {contact!r}.")

    def _system(self) -> "Mechanism":
        return Mechanism(Motion(self, None))


class Motion(eqx.Module):
    """The free field of `system`, with a last state that integrates `rate`, if there is one."""

    system: MechanicalSystem
    rate: Callable[..., Any] | None

    def __call__(self, t: Array, x: PyTree, u: Any, p: Any) -> PyTree:
        (q, v), force = self.split(x), self.system.force
        momentum = jax.grad(self.lagrangian, 1)
        pushes = jax.grad(self.lagrangian)(q, v, p)
        pushes -= jax.jvp(lambda q: momentum(q, v, p), (q,), (v,))[1]
        if force is not None:
            own = real_result(
                "The force", call_user("The force", force, t=t, q=q, v=v, u=u, p=p), q.dtype
            )
            if own.size != len(q):
                raise ValueError(f"The force must have the shape {q.shape} of q, not {own.shape}.")
            pushes += own.ravel()
        rates = [v, matvec(self.inverse_mass(x, p), pushes)]
        if self.rate is not None:
            rates.append(jnp.reshape(self.rate(t, x[0], u, p), 1))
        return jnp.concatenate(rates) if _is_flat(x) else ravel_pytree(x)[1](jnp.concatenate(rates))

    def split(self, x: PyTree) -> tuple[Vector, Vector]:
        """q and v."""
        x = x if self.rate is None else x[0]
        if not _is_flat(x):
            doubt_about_halves(x)  # Only to refuse it: a doubt is told once, where x0 is given.
            x = ravel_pytree(x)[0]
        if len(x) % 2:
            raise ValueError(f"The state of a mechanism is (q, v), but x0 has {len(x)} entries.")
        return x[: len(x) // 2], x[len(x) // 2 :]

    def lagrangian(self, q: Vector, v: Vector, p: Any) -> Array:
        """The user's, checked."""
        value = call_user("The Lagrangian", self.system.lagrangian, q=q, v=v, p=p)
        value = real_result("The Lagrangian", value, q.dtype)
        if value.size != 1:
            raise ValueError(f"The Lagrangian must return a scalar, but has shape {value.shape}.")
        return value.reshape(())

    def mass(self, x: PyTree, p: Any) -> Float[Array, "n n"]:
        """∂²L/∂v²."""
        return jax.jacfwd(jax.grad(self.lagrangian, 1), 1)(*self.split(x), p)

    def inverse_mass(self, x: PyTree, p: Any) -> Float[Array, "n n"]:
        """Its inverse, which is NaN if it is singular."""
        return assume_smooth(definite_inverse)(self.mass(x, p))

    def gap(self, index: int, t: Array, x: PyTree, p: Any) -> Array:
        """The gaps of one `Contact`."""
        what, q = f"The gap of {self.label(index)!r}", self.split(x)[0]
        value = call_user(what, self.system.contacts[index].gap, t=t, q=q, p=p)
        return real_result(what, value, q.dtype).ravel()

    def slip(self, index: int, t: Array, x: PyTree, p: Any) -> Array:
        """Its slips. Without friction they are −1, so that they never turn."""
        what, (q, v) = f"The slip of {self.label(index)!r}", self.split(x)
        gaps, slip = self.gap(index, t, x, p), self.system.contacts[index].slip
        if slip is None:
            return -jnp.ones_like(gaps)
        value = real_result(what, call_user(what, slip, t=t, q=q, v=v, p=p), q.dtype).ravel()
        if value.size != gaps.size:
            raise ValueError(f"{what} has {value.size} entries, but its gap has {gaps.size}.")
        return value

    def label(self, index: int) -> str:
        """The name of one `Contact`."""
        return self.system.contacts[index].name or f"contact {index}"


def _is_flat(x: PyTree) -> bool:
    return is_vector(x) and not isinstance(x, list | tuple)


class _Guard(eqx.Module):
    """Minus the gaps of a contact, or its slips. `bind_mechanics` looks for their switches."""

    motion: Motion
    index: int = eqx.field(static=True)
    slips: bool = eqx.field(static=True)

    def __call__(self, t: Array, x: PyTree, p: Any) -> Array:
        own = assume_smooth(self.motion.slip if self.slips else self.motion.gap)
        return own(self.index, t, x, p) * (1 if self.slips else -1)


class Mechanism(HybridSystem):
    """The free motion, with an edge for the gaps of each contact, and then one for its slips."""

    motion: Motion | None = None

    def __init__(self, motion: Motion) -> None:
        edges = [
            Edge(MODE, MODE, _Guard(motion, i, slips), name=motion.label(i) + ": slip" * slips)
            for slips in (False, True)
            for i in range(len(motion.system.contacts))
        ]
        super().__init__({MODE: motion}, edges)
        self.motion = motion

    def integrating(self, rate: Callable[..., Any]) -> "Mechanism":
        """The same on states (x, c), in which c integrates `rate(t, x, u, p)`."""
        assert self.motion is not None
        return Mechanism(Motion(self.motion.system, rate))
