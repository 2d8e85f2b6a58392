"""The paper's linearized difference equation, along a relaxed run."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._jax.tree import Tree
from .._model.execution import Entry, Execution, Point
from .._model.geometry import linearise
from .._model.linalg import matvec
from .._model.model import Index, Mode, Time, Vector
from .._relaxed.relax import Relaxed
from .._relaxed.scheme import Packed, Scheme
from .._simulate.doubts import doubts_of, report_doubts
from .._simulate.simulate import simulate
from .._simulate.states import flattened
from .._simulate.throw import failure_of


def linearize(relaxed: Relaxed, x0: Any, **run: Any) -> PyTree:
    """The derivative of each saved state in `x0`, from the linearized difference equation.

    For Euler that is Dx⁺ = (I + h ∂f/∂x) Dx with f the blended field, and Dx⁺ = Ā Dx + Dz at a
    reset. The recursion is carried along the nominal run, so it checks `sensitivity`, which
    differentiates the run. `run` holds the other arguments of `simulate`.

    Returns:
        An array of shape (times, n, n), as from `sensitivity`.
    """
    if not isinstance(relaxed, Relaxed):
        raise TypeError(
            f"linearize needs the result of relax, but got a {type(relaxed).__name__}. For the "
            "limit execution, use sensitivity."
        )
    relaxed, x0, layout = flattened(relaxed, x0, run.get("params"), run.get("control"))
    system = _WithVariations(relaxed.system, relaxed.eps, relaxed.phi, relaxed.literal, False)
    throw = run.pop("throw", True)
    solution = simulate(system, x0, throw=False, **run)
    failure = failure_of(solution) if throw else None
    n = solution.events.before.shape[-1]
    matrices = solution.xs[:, n:].reshape(-1, n, n).swapaxes(1, 2)
    doubts = doubts_of(solution.stats, relaxed, throw=throw)
    matrices = report_doubts(matrices, doubts, solution.stats, is_derivative=True, failure=failure)
    return layout.jacobian(matrices) if layout else matrices


class _WithVariations(Relaxed):
    def _execution(self, *args: Any, **kwargs: Any) -> Execution:
        scheme = super()._execution(*args, **kwargs)
        assert isinstance(scheme, Scheme)
        return _Variational(scheme)


class _State(Tree):
    """A nominal state, and for each real array in it one variation for each entry of x0."""

    nominal: Any
    variations: Any
    t: Time
    result: Index
    failed_edge: Index
    second_edge: Index

    @staticmethod
    def of(nominal: Any, variations: Any) -> "_State":
        return _State(
            nominal, variations, nominal.t, nominal.result, nominal.failed_edge, nominal.second_edge
        )


class _Variational(Execution):
    """Runs `scheme` with its variations. A point holds x, followed by the columns of Dx."""

    scheme: Scheme

    @property
    def codes(self) -> int:
        return self.scheme.codes

    def start(self, t: Time, x: Vector, mode: Mode) -> _State:
        identity = jnp.eye(len(x), dtype=x.dtype)
        return _State.of(*_through(lambda x: self.scheme.start(t, x, mode), (x,), (identity,)))

    def point(self, state: _State) -> Point:
        return _joined(self.scheme.point(state.nominal), state.variations.x)

    def advance(
        self, state: _State, target: Time, piece: Index, order: int, early: Array
    ) -> tuple[_State, Entry, Bool[Array, ""]]:
        scheme, nominal, variations = self.scheme, state.nominal, state.variations

        def fire() -> tuple[_State, Entry, Array]:
            (after, entry), (varied, _) = _through(scheme.fire, (nominal,), (variations,))
            return _State.of(after, varied), entry, jnp.array(False)

        def step() -> tuple[_State, Entry, Array]:
            end, Dend = _through(lambda state: scheme.end(state, target), (nominal,), (variations,))
            y, Dy = self._difference_equation(state, end, Dend, piece)
            (after, arrived), (varied, _) = _through(
                lambda state, y: scheme.settle(state, target, y, piece),
                (nominal, y),
                (variations, Dy),
            )
            return _State.of(after, varied), Entry.nothing(nominal.x, self.codes), arrived

        return lax.cond(scheme.is_due(nominal), fire, step)

    def jump(self, state: _State, guard: Index, tick: Index) -> tuple[_State, Entry]:
        (after, entry), (varied, _) = _through(
            lambda nominal: self.scheme.jump(nominal, guard, tick),
            (state.nominal,),
            (state.variations,),
        )
        return _State.of(after, varied), entry

    def sample(self, state: _State, t: Time, piece: Index, order: int) -> Point:
        y, Dy = self._difference_equation(state, t, jnp.zeros_like(state.variations.t), piece)
        point, varied = _through(
            lambda state, y: self.scheme.read(state, t, y),
            (state.nominal, y),
            (state.variations, Dy),
        )
        return _joined(point, varied.x)

    def stats(self, state: _State) -> dict[str, Array]:
        return self.scheme.stats(state.nominal)

    def _difference_equation(
        self, state: _State, end: Time, Dend: Float[Array, " n"], piece: Index
    ) -> tuple[Packed, Float[Array, "n packed"]]:
        """One step to the time `end`, and its variations.

        In the time s = (τ − t) / h the two obey y′ = h f and Dy′ = h (∂f/∂y Dy + ∂f/∂t (Dt + s Dh))
        + f Dh. A Runge–Kutta step of these is the derivative of its step of y. Dt and Dh are zero
        except on either side of a reset whose time was located.
        """
        scheme, nominal = self.scheme, state.nominal
        field = scheme.flow(nominal, piece)
        y, Dy = _through(scheme.pack, (nominal,), (state.variations,))
        t, Dt = nominal.t, state.variations.t
        h, Dh = end - t, Dend - Dt

        def variational(s: Time, both: Array) -> Array:
            rows = both.reshape(-1, len(y))
            f, in_t, in_y = linearise(field, t + s * h, rows[0])
            Df = jax.vmap(matvec, (None, 0))(in_y, rows[1:]) + (Dt + s * Dh)[:, None] * in_t[None]
            return jnp.append(h * f, h * Df + Dh[:, None] * f[None])

        both = scheme.integrator.step(
            variational, jnp.zeros_like(t), jnp.append(y, Dy), jnp.ones_like(t)
        )
        return both[: len(y)], both[len(y) :].reshape(Dy.shape)


def _through(function: Any, nominal: tuple[Any, ...], variations: tuple[Any, ...]) -> Any:
    """The value of a map that takes no step, and its Jacobian times each variation."""
    reals, rest = eqx.partition(nominal, eqx.is_inexact_array)

    def on_reals(*reals: Any) -> Any:
        return eqx.partition(function(*eqx.combine(reals, rest)), eqx.is_inexact_array)

    value, varied, others = jax.vmap(
        lambda column: jax.jvp(on_reals, reals, column, has_aux=True), out_axes=(None, 0, None)
    )(variations)
    return eqx.combine(value, others), varied


def _joined(point: Point, columns: Float[Array, "n n"]) -> Point:
    return replace(point, x=jnp.concatenate([point.x, columns.ravel()]))
