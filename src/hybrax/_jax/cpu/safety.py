"""Which operations XLA's CPU backend can compile inside one kernel.

An operation that needs the runtime, or that XLA hands to a library, makes the compilation fail on
some versions, and silently undoes the kernel on others. Only what has been tried is listed.
"""

import math
from collections.abc import Callable

from jax import lax
from jaxtyping import Array

from ..internals import Equation, Jaxpr, ShapedArray, aval_of, equations, marker_p

OPERATIONS = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bessel_i0e bessel_i1e
    bitcast_convert_type broadcast_in_dim cbrt ceil clamp closed_call clz complex concatenate cond
    conj convert_element_type copy cos cosh custom_jvp_call custom_vjp_call digamma div
    dynamic_slice dynamic_update_slice empty empty2 eq erf erf_inv erfc
    exp exp2 expm1 floor gather ge gt
    imag integer_pow iota is_finite jit le le_to lgamma log log1p log2 logistic lt lt_to max min mul
    name ne neg nextafter not or pad platform_index polynomial population_count pow random_bits
    random_fold_in random_seed random_split random_unwrap random_wrap real rem reshape rev round
    rsqrt scan select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh slice
    split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor
    """.split()
)
CONTROL_FLOW = frozenset({"cond", "scan", "while"})
# The operations along an axis, and how each combines two entries.
Combine = Callable[[Array, Array], Array]
REDUCTIONS: dict[str, Combine] = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_prod": lax.mul,
    "reduce_sum": lax.add,
}
CUMULATIVE: dict[str, Combine] = {
    "cummax": lax.max,
    "cummin": lax.min,
    "cumprod": lax.mul,
    "cumsum": lax.add,
}
DTYPES = frozenset(
    """
    bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 float32 float64 complex64 complex128
    key<fry> void
    """.split()
)
# XLA hands a reduction to a library from 4096 elements on. It may pad an axis first, to less than
# twice its length.
LARGEST_REDUCTION = 2047
# It does the same with a product of two matrices that has a side longer than this.
LARGEST_MATRIX = 7


def obstacles(jaxpr: Jaxpr) -> set[str]:
    """The operations in `jaxpr`, at any depth, that cannot be part of a kernel."""
    return {equation.primitive.name for equation in equations(jaxpr) if not is_safe(equation)}


def is_safe(equation: Equation) -> bool:
    """Whether an equation can be part of a kernel, leaving aside the jaxprs inside it."""
    types = [aval_of(atom) for atom in (*equation.invars, *equation.outvars)]
    if not all(isinstance(x, ShapedArray) and x.dtype.name in DTYPES for x in types):
        return False
    name = equation.primitive.name
    if name.startswith("scatter"):
        return math.prod(types[1].shape[:-1]) == 1  # One index: XLA makes it a slice update.
    if name == "dot_general":
        a, b, _ = types
        batch, rows, inner, columns = dot_sizes(a, b, equation.params["dimension_numbers"])
        small = max(batch, rows, inner, columns) <= LARGEST_MATRIX
        real = len({x.dtype for x in types}) == 1 and types[0].dtype.kind == "f"
        # XLA turns the product of two vectors into a reduction.
        by_vector = min(rows, columns) == 1 and (rows != columns or inner <= LARGEST_REDUCTION)
        return real and (small or (batch == 1 and by_vector))
    if name in REDUCTIONS or name in CUMULATIVE:
        return types[0].size <= LARGEST_REDUCTION
    return name in OPERATIONS or equation.primitive is marker_p


def dot_sizes(
    a: Array | ShapedArray, b: Array | ShapedArray, dimensions: lax.DotDimensionNumbers
) -> tuple[int, int, int, int]:
    """The batch, rows, inner size and columns of a `dot_general`, seen as matrix products."""
    inner, batch = dimensions
    rows, columns = (
        math.prod(n for axis, n in enumerate(x.shape) if axis not in (*inner[i], *batch[i]))
        for i, x in enumerate((a, b))
    )
    count, length = (math.prod(a.shape[axis] for axis in axes[0]) for axes in (batch, inner))
    return count, rows, length, columns
