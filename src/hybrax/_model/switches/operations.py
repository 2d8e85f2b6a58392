"""What each of JAX's primitive operations does to the smoothness of a function.

The lists say what is *known*. An operation that is in none of them, such as one that a later JAX
or another library defines, is warned of. A wrong guess the other way would be a silent error.
"""

import jax.numpy as jnp

from ..._jax.internals import Equation, Literal, ShapedArray, aval_of
from ..._jax.provenance import callee, identity

# The switches that are located. A jump is a break in the value, and a kink one in the slope.
COMPARISONS = {"lt", "le", "gt", "ge"}
COUNTERS = {"floor", "ceil", "round", "trunc", "searchsorted"}
JUMPS = COMPARISONS | COUNTERS | {"sign", "argmax", "argmin"}
SIGNED_KINKS = {"abs", "max", "min"}  # Each follows the sign of one difference.
KINKS = SIGNED_KINKS | {"reduce_max", "reduce_min"}

# Each is analytic wherever it is finite, but for a root at zero.
_FUNCTIONS = {
    *"add add_any sub mul div neg square integer_pow pow sqrt rsqrt cbrt".split(),
    *"exp exp2 expm1 log log1p logistic sin cos tan asin acos atan".split(),
    *"sinh cosh tanh asinh acosh atanh erf erfc erf_inv lgamma digamma polygamma zeta".split(),
    *"igamma igammac igamma_grad_a regularized_incomplete_beta".split(),
    *"select_n convert_element_type copy stop_gradient real imag complex conj".split(),
}
# Each entry of the result reads the same entry of the arguments.
ELEMENTWISE = {
    *_FUNCTIONS,
    *COMPARISONS,
    *"abs max min sign floor ceil round trunc atan2 eq ne and or not xor".split(),
}
SMOOTH = {
    *_FUNCTIONS,
    *"reduce_sum reduce_prod reduce_window_sum cumsum cumprod cumlogsumexp".split(),
    *"dot_general scaled_dot ragged_dot_general conv_general_dilated fft symmetric_product".split(),
    *"cholesky cholesky_update triangular_solve tridiagonal_solve".split(),
    *"householder_product ormqr".split(),
    # These move entries, by indices that are whole numbers.
    *"broadcast_in_dim concatenate dynamic_slice dynamic_update_slice gather pad reshape".split(),
    *"rev slice split squeeze stack tile transpose unstack".split(),
    *"scatter scatter-add scatter-sub scatter-mul get swap addupdate new_ref freeze".split(),
    # These return their argument, or nothing, or exchange it between devices.
    *"device_put optimization_barrier name stage sharding_constraint layout_constraint".split(),
    *"reshard pvary psum psum_invariant all_gather ppermute".split(),
    *"debug_callback debug_print check inspect_sharding".split(),
    # These are Equinox's and Lineax's.
    *"nonbatchable nondifferentiable_backward nontraceable select_if_vmap maybe_set".split(),
    *"announce_jaxpr linear_solve".split(),
}
CALLBACKS = {"pure_callback", "io_callback", "ffi_call"}
# These are smooth in nearly every use, and no guard could say where they are not. A factorisation
# changes its pivots and signs, but what is computed from its factors does not. A test for NaN
# seldom turns true, and the last few have a kink at zero alone. Where one does
# jump, the steps show it, and a derivative is warned of: see `_solvers/jump_detector.py`.
UNWATCHED = {
    *CALLBACKS,
    *"lu qr geqrf geqp3 eig eigh svd schur hessenberg tridiagonal".split(),
    *("is_finite", "complex abs", "bessel_i0e", "bessel_i1e"),
}

# The switches that cannot be located, and what to call them.
EQUALITY = "an equality of floats"
UNLOCATED = {
    **dict.fromkeys(["eq", "ne", "complex eq", "complex ne"], EQUALITY),
    **dict.fromkeys(["bitcast_convert_type", "nextafter"], "a reading of the bits of a float"),
    **dict.fromkeys(["reduce_precision", "quantise"], "a rounding to a few digits"),
    **dict.fromkeys("sort top_k approx_top_k cummax cummin lt_to le_to".split(), "a sorting"),
    **dict.fromkeys(["scatter-max", "scatter-min"], "a scattered maximum or minimum"),
    **dict.fromkeys(
        "reduce_window_max reduce_window_min select_and_gather_add select_and_scatter_add".split(),
        "a maximum or minimum over a window",
    ),
}
# The functions that have no branch cut in the complex plane. Any operation that is not a function
# of one entry treats complex numbers as it does real ones.
_ENTIRE = {
    *"add add_any sub mul div neg square integer_pow exp exp2 expm1 logistic".split(),
    *"sin cos tan sinh cosh tanh".split(),
    *"select_n convert_element_type copy stop_gradient real imag conj".split(),
}
WHOLE = "whole"  # Any operation that reads only integers, booleans and keys.


def is_inexact(kind: object) -> bool:
    """Whether a type is that of an array of real or complex floats."""
    return hasattr(kind, "dtype") and jnp.issubdtype(kind.dtype, jnp.inexact)


def is_real(kind: object) -> bool:
    """Whether a type is that of an array of real floats."""
    return hasattr(kind, "dtype") and jnp.issubdtype(kind.dtype, jnp.floating)


def input_types(equation: Equation) -> list[ShapedArray]:
    """The types of the arguments of `equation`."""
    return [*map(aval_of, equation.invars)]


def result_types(equation: Equation) -> list[ShapedArray]:
    """The types of the results of `equation`."""
    return [*map(aval_of, equation.outvars)]


def name_of(equation: Equation) -> str:
    """The name under which the lists above know `equation`. It depends on the types too."""
    name, kinds = equation.primitive.name, input_types(equation)
    if not any(map(is_inexact, kinds)):
        return f"{WHOLE} {name}" if name in JUMPS | KINKS | UNLOCATED.keys() else name
    if not all(is_real(kind) for kind in kinds if is_inexact(kind)):
        return f"complex {name}" if name in ELEMENTWISE - _ENTIRE else name
    if name == "convert_element_type":
        new = equation.params["new_dtype"]
        if jnp.issubdtype(new, jnp.inexact):
            return "quantise" if new.itemsize < min(kinds[0].dtype.itemsize, 4) else name
        return "ne" if new.kind == "b" else "trunc"
    if name == "pow" and isinstance(equation.invars[1], Literal) and equation.invars[1].val == 0.5:
        return "sqrt"
    if name == "jit" and callee(equation) == identity(jnp.searchsorted) and len(kinds) == 2:
        # Under `vmap` the table may have a further axis, and the call is then searched inside.
        plain = kinds[0].ndim == 1 and [own.shape for own in result_types(equation)] == [
            kinds[1].shape
        ]
        return "searchsorted" if plain and is_real(kinds[1]) else name
    return name


def description(name: str) -> str:
    """What to call an operation that is neither smooth nor located."""
    if name in UNLOCATED:
        return UNLOCATED[name]
    return f"the operation {name}, which is not known to be smooth"
