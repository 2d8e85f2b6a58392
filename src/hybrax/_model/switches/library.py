"""The functions whose switches are known not to count: some of JAX's, and those a user vouches for.

`softplus` takes a maximum only to avoid overflow, and `elu` compares its argument with zero where
both of its branches agree. Locating those would only cost time. They are listed as Python
functions, one by one. Any other function is searched like the user's own code.
"""

import contextlib
import enum
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy
import numpy as np
from jaxtyping import PyTree

from ..._jax import provenance
from ..._jax.internals import Equation
from ..._jax.provenance import Function

P = ParamSpec("P")
T = TypeVar("T")


class Smoothness(enum.IntEnum):
    """How the switches inside a function count."""

    SMOOTH = 0  # Not at all.
    CONTINUOUS = 1  # As kinks.
    BOUNDED = 2  # As kinks at the knots of a table, and as jumps at its ends.
    STEPPED = 3  # As jumps that are seldom real, as where a table has the same knot twice.
    UNKNOWN = 4  # As they are written.

    @property
    def scope(self) -> str:
        """The named scope that says this of the operations in it."""
        return f"hybrax_{self.name.lower()}"


_LINE_SCOPE = "hybrax_line_"

# By module. A version of JAX may lack some, or hide those that it deprecates.
_SMOOTH = {
    "numpy": "arccosh hypot i0 sinc",
    "numpy.linalg": "cholesky det eigh inv lstsq pinv qr slogdet solve svd",
    "nn": "log_sigmoid log_softmax logsumexp mish softmax softplus log1mexp logmeanexp",
    "scipy.special": "beta betaln bessel_jn boxcox boxcox1p dawsn erfcx exp1 expi expn factorial "
    "fresnel gamma hyp1f1 hyp2f1 i0 i1 log_ndtr log_softmax ndtr ndtri owens_t poch sici softmax "
    "spence sph_harm_y wofz xlog1py xlogy",
    "scipy.linalg": "cho_factor cho_solve cholesky det eigh expm expm_frechet inv lu_factor "
    "lu_solve polar solve solve_sylvester solve_triangular sqrtm svd",
}
_CONTINUOUS = {"nn": "celu elu hard_tanh leaky_relu selu sparse_plus"}


class _AssumedSmooth(eqx.Module):
    function: Callable[..., PyTree]

    def __call__(self, *args: object, **kwargs: object) -> PyTree:
        with jax.named_scope(Smoothness.SMOOTH.scope):
            return self.function(*args, **kwargs)


def assume_smooth(fn: Callable[P, T]) -> Callable[P, T]:
    """Hides `fn`, a callback or any function that one calls, from the search for switches.

    Its jumps are then not located, and are missing from derivatives. Only a derivative of a run
    whose steps meet one is warned of.

    Returns:
        A function that computes the same.

    Example:
        >>> drag = hx.assume_smooth(lambda t, x, u, p: -x * jnp.abs(x))
        >>> int(hx.simulate(drag, 1.0, t1=1.0).switches.count)
        0
    """
    if not callable(fn):
        raise TypeError(f"assume_smooth takes a function, but got {fn!r}.")
    return _AssumedSmooth(fn)


class Origin(NamedTuple):
    """Where an operation comes from: the user's `line`, and what is known of the function.

    It may have been made while a function was `differentiated` or `batched`, or be part of an
    `angle`: of `arctan2`.
    """

    line: str | None = None
    smoothness: Smoothness = Smoothness.UNKNOWN
    differentiated: bool = False
    batched: bool = False
    angle: bool = False

    def of(
        self, equation: Equation, knots: Callable[[], np.ndarray | None] | None = None
    ) -> "Origin":
        """The origin of `equation`, which is inside a call that has this one.

        For a call of `interp`, `knots()` gives the knots of its table, or None if they are traced.
        """
        scopes = provenance.scopes(equation)
        functions = {provenance.callee(equation), *provenance.callers(equation)}
        claims = [_listed().get(function, self.smoothness) for function in functions]
        claims += [own for own in Smoothness if own.scope in scopes]
        if provenance.identity(jnp.interp) in functions and len(equation.invars) >= 3:
            claims.append(_of_table(equation, knots and knots()))
        smoothness = min(self.smoothness, *claims)
        differentiated = self.differentiated or provenance.is_differentiated(equation)
        if differentiated and smoothness != Smoothness.SMOOTH:
            smoothness = Smoothness.UNKNOWN  # The derivative of a kink is a jump.
        given = [s.removeprefix(_LINE_SCOPE) for s in scopes if s.startswith(_LINE_SCOPE)]
        line = given[-1] if given else provenance.source_line(equation, self.line)
        batched, angle = "vmap" in scopes, equation.primitive.name == "atan2"
        return Origin(
            line, smoothness, differentiated, self.batched or batched, self.angle or angle
        )

    @contextlib.contextmanager
    def kept(self) -> Iterator[None]:
        """Gives this origin to the operations that are traced inside.

        The solver builds functions from the operations of a callback, and searches those again.
        """
        line = jax.named_scope(_LINE_SCOPE + self.line) if self.line else contextlib.nullcontext()
        with jax.named_scope(self.smoothness.scope), line:
            yield


def _of_table(interp: Equation, knots: np.ndarray | None) -> Smoothness:
    bounded = len(interp.invars) > 3  # Beyond its three arrays come `left` and `right`.
    if knots is not None and np.all(np.diff(knots) > 0):
        return Smoothness.BOUNDED if bounded else Smoothness.CONTINUOUS
    return Smoothness.UNKNOWN if bounded else Smoothness.STEPPED


@functools.cache
def _listed() -> dict[Function | None, Smoothness]:
    known: dict[Function | None, Smoothness] = {}
    for smoothness, modules in ((Smoothness.SMOOTH, _SMOOTH), (Smoothness.CONTINUOUS, _CONTINUOUS)):
        for path, names in modules.items():
            module = functools.reduce(getattr, path.split("."), jax)
            for function in filter(None, map(vars(module).get, names.split())):
                known[provenance.identity(function)] = smoothness
                # A custom derivative is a function of its own, with the same precautions. One from
                # another module is a wrapper that all custom derivatives share.
                rule = getattr(function, "jvp", None)
                if rule and rule.__module__ == function.__module__:
                    known[provenance.identity(rule)] = smoothness
    # A ufunc leaves no trace of itself, so it is known by the function that it calls.
    for ufunc in (jnp.logaddexp, jnp.logaddexp2):
        calls = map(provenance.callee, jax.make_jaxpr(ufunc)(1.0, 1.0).eqns)
        known |= dict.fromkeys(filter(None, calls), Smoothness.SMOOTH)
    return known
