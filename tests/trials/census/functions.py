"""Turns each public function of JAX into functions g of one number, and adds their derivatives.

Nothing is listed by hand, so a function that a later JAX adds is in the census too. Each is called
with one argument that depends on s, as a number, a vector or a matrix, and constants for the rest.
"""

import functools
import importlib
import inspect
import itertools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hybrax._jax.internals import reads

MODULES = (
    "numpy numpy.linalg numpy.fft lax lax.linalg nn scipy.special scipy.linalg scipy.fft "
    "scipy.signal scipy.ndimage scipy.integrate scipy.stats"
).split()

# Those that act on the outside world, and the one whose purpose is a derivative that is not true.
LEFT_OUT = {*"save savez load fromfile set_printoptions printoptions stop_gradient".split()}
# JAX's own derivative in this argument is zero, as if it were a whole number. A run can only have
# the derivatives that JAX gives.
NO_TRUE_SLOPE = {"scipy.special.expn(s)"}


def vector(s):
    """Its entries cross zero, and each other, at different places."""
    return jnp.stack([s, 0.45 - 0.7 * s])


def matrix(s):
    """It is symmetric, and positive definite for s between −1.7 and 4."""
    return jnp.array([[2.0, 0.0], [0.0, 2.6]]) + s * jnp.array([[0.9, 0.35], [0.35, 0.0]])


# How the argument that varies is made from s, and the constants that may stand beside it.
NUMBERS = (0.3, 1.4, 2.2, 0.8)
FORMS = {
    "s": (lambda s: s, NUMBERS),
    "vector": (vector, [np.array([c, 1.7 * c]) for c in NUMBERS]),
    "matrix": (matrix, [np.array([[1.0, c], [0.2, 2.0]]) for c in NUMBERS]),
}

KNOTS, HEIGHTS = np.array([-0.2, 0.25, 0.9, 3.0]), np.array([1.0, -0.5, 2.0, 0.3])
KEY = 7  # The seed of the functions of `jax.random`.
ndimage = functools.partial(importlib.import_module("jax.scipy.ndimage").map_coordinates, HEIGHTS)

# The uses that take options or functions, or that only jump in a combination.
COMPOSED = {
    "wrapped angle": lambda s: jnp.arctan2(jnp.sin(s), jnp.cos(s)),
    "angle of a phasor": lambda s: jnp.angle(jnp.exp(1j * s)),
    "complex log": lambda s: jnp.log(jnp.exp(1j * s)),
    "complex sqrt": lambda s: jnp.sqrt(jnp.exp(1j * s)),
    "complex power": lambda s: jnp.exp(1j * s) ** 0.3,
    "complex sign": lambda s: jnp.sign(s + 0j),
    "arctan of tan": lambda s: jnp.arctan(jnp.tan(s + 1.3)),
    "arctan of a ratio": lambda s: jnp.arctan(0.7 / s),
    "over abs": lambda s: 2 * s / jnp.abs(s),
    "over norm": lambda s: s[None] / jnp.linalg.norm(s[None]),
    "over hypot": lambda s: s / jnp.hypot(s, 0),
    "relu over s": lambda s: jax.nn.relu(s) / s,
    "nan_to_num of a root": lambda s: jnp.nan_to_num(jnp.sqrt(s) + 1),
    "isfinite of a log": lambda s: jnp.isfinite(jnp.log(s)),
    "sign of slogdet": lambda s: jnp.linalg.slogdet(matrix(s) - 2 * jnp.eye(2))[0],
    "float16": lambda s: (s + 600).astype(jnp.float16) - 600,
    "reduce_precision": lambda s: lax.reduce_precision(s + 2, 8, 2),
    "interp": lambda s: jnp.interp(s, KNOTS, HEIGHTS),
    "interp with ends": lambda s: jnp.interp(s, KNOTS, HEIGHTS, left=0.0, right=0.0),
    "interp with a step": lambda s: jnp.interp(s, KNOTS[[0, 1, 1, 3]], HEIGHTS),
    "interp with a last step": lambda s: jnp.interp(s, KNOTS[[0, 0, 1, 1]], HEIGHTS),
    "interp with a period": lambda s: jnp.interp(s, KNOTS[:3], HEIGHTS[:3], period=1.3),
    "searchsorted": lambda s: jnp.searchsorted(KNOTS, s),
    "searchsorted by comparing": lambda s: jnp.searchsorted(KNOTS, s, method="compare_all"),
    "digitize": lambda s: jnp.digitize(s, KNOTS),
    "nearest sample": lambda s: ndimage([s + 1], order=0),
    "linear sample": lambda s: ndimage([s + 1], order=1),
    "grid": lambda s: jax.scipy.interpolate.RegularGridInterpolator(
        (KNOTS,), HEIGHTS, fill_value=0.0
    )(s[None]),
    "where": lambda s: jnp.where(s > 0.3, s, -1.0),
    "select": lambda s: jnp.select([s < 0.1, s < 0.9], [s, 2.0], -1.0),
    "piecewise": lambda s: jnp.piecewise(s, [s < 0.3], [jnp.sin, jnp.cos]),
    "clip": lambda s: jnp.clip(s, -0.1, 0.9),
    "cond": lambda s: lax.cond(s > 0.3, jnp.sin, jnp.cos, s),
    "switch": lambda s: lax.switch((2 * s).astype(int), [jnp.sin, jnp.cos], s),
    "scan": lambda s: lax.scan(lambda c, k: (c + (s > k), None), 0.0, KNOTS)[0],
    "counting loop": lambda s: lax.while_loop(lambda y: y > 0.3, lambda y: y - 1, s),
    "top_k": lambda s: lax.top_k(vector(s), 1),
    "approx_max_k": lambda s: lax.approx_max_k(vector(s), 1),
    "partition": lambda s: jnp.partition(vector(s), 0),
    "lax.argmax": lambda s: lax.argmax(vector(s), 0, np.int32),
    "lax.reduce_max": lambda s: lax.reduce_max(vector(s), (0,)),
    "one_hot": lambda s: jax.nn.one_hot(jnp.floor(s + 1), 3),
    "index": lambda s: jnp.asarray(HEIGHTS)[(s + 1).astype(int)],
    "batched remainder": lambda s: jax.vmap(lambda a: a % np.array([0.4, 0.9]))(vector(s)),
    "polygamma": lambda s: jax.scipy.special.polygamma(1, s + 1),
    "pooling": lambda s: lax.reduce_window(vector(s), -np.inf, lax.max, (2,), (1,), "VALID"),
    "scattered maximum": lambda s: jnp.zeros(2).at[0].max(s),
    "bernoulli": lambda s: jax.random.bernoulli(jax.random.key(KEY), s),
    "categorical": lambda s: jax.random.categorical(jax.random.key(KEY), 9 * vector(s)),
    "straight through": lambda s: s + lax.stop_gradient(jnp.round(s) - s),
    "detached condition": lambda s: jnp.where(lax.stop_gradient(s) > 0, 1.0, 0.0),
}


class Member(NamedTuple):
    name: str
    g: Callable


def _total(function):
    """`function`, with all that it returns summed to one real number, by unequal weights."""

    def g(s):
        leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(function(s))]
        parts = [part(x).astype(float) for x in leaves for part in (jnp.real, jnp.imag)]
        entries = jnp.concatenate(parts)
        return jnp.sum(entries * np.cos(np.arange(len(entries))))

    return g


def _works(g):
    """Whether `g` can be traced, and reads its argument."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            return reads(g, jax.ShapeDtypeStruct((), float))[0]
    except Exception:
        return False


def _has_tangent(g):
    """Whether JAX can compile a derivative of `g`, without which a run has none."""
    try:
        jax.jit(lambda s: jax.jvp(g, (s,), (s,))).lower(1.0)
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True


def _parameters(function):
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}


def _uses(name, function):
    """For each of the first two arguments, the first form that it can take."""
    parameters = _parameters(function)
    required = [
        p
        for p in parameters.values()
        if p.kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD and p.default is p.empty
    ]
    count = function.nin if isinstance(function, jnp.ufunc) else max(len(required), 1)
    # A reduction of a single number is the identity, and would tell nothing.
    forms = [form for form in FORMS if form != "s" or "axis" not in parameters]
    for place in range(min(count, 2) if count <= len(NUMBERS) else 0):
        for form, (_, constants) in itertools.product(forms, FORMS.values()):

            def call(s, make=FORMS[form][0], constants=constants, place=place):
                return function(*(make(s) if i == place else constants[i] for i in range(count)))

            if _works(g := _total(call)):
                yield Member(f"{name}({', '.join(['c'] * place + [form])})", g)
                break


@functools.cache
def public_functions():
    """Each by its name. One that has several names comes once."""
    found = {}
    pending = [(path, importlib.import_module(f"jax.{path}")) for path in MODULES]
    for path, module in pending:
        for name, value in sorted(vars(module).items()):
            if name.startswith("_") or name in LEFT_OUT:
                continue
            if inspect.ismodule(value) and path == "scipy.stats":  # A distribution.
                pending.append((f"{path}.{name}", value))
            elif callable(value) and not isinstance(value, type):
                found.setdefault(id(value), (f"{path}.{name}", value))
    return dict(found.values())


def members(names):
    """The uses of the functions of these `names`, each followed by its derivative if it has one."""
    for name in names:
        own = name in COMPOSED
        uses = (
            [Member(name, _total(COMPOSED[name]))] if own else _uses(name, public_functions()[name])
        )
        for use in (use for use in uses if use.name not in NO_TRUE_SLOPE):
            both = use, Member(f"grad {use.name}", jax.grad(use.g))
            yield from (member for member in both if _works(member.g) and _has_tangent(member.g))
