"""Members in lanes get what each gets alone, and shared values are computed once."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from hybrax._jax import lanes
from hybrax._jax.arrays import at, put
from hybrax._jax.cpu import blocks
from hybrax._jax.cpu.fusion import fused, made_safe
from hybrax._jax.internals import equations

TABLE = np.random.default_rng(0).normal(size=(40, 3))


def index(x, size):
    return (jnp.abs(x[0]) * 1000).astype(jnp.int32) % size


def counting(x, A):
    def body(both):
        return both[0] + 1, both[1] * x

    return lax.while_loop(lambda both: both[0] < index(x, 7), body, (jnp.int32(0), x))


def logging(x, A):
    """Members write rows of their own and a shared one, in nested loops of their own lengths."""

    def inner(state):
        k, rows = state
        return k + 1, put(put(rows, k, x * at(rows, k + 1)), jnp.int32(39), x + at(rows, k))

    def outer(state):
        end = state[0] + index(x, 5)
        k, rows = lax.while_loop(lambda state: state[0] < end, inner, state)
        return k + 1, rows

    return lax.while_loop(lambda state: state[0] < index(x, 33), outer, (jnp.int32(0), TABLE))


def guarded(x, A):
    """The loop would never end for the members that do not take its branch."""
    return lax.cond(
        x[0] > 0, lambda y: lax.while_loop(lambda y: y < 9, lambda y: 2 * y, y), abs, x[0]
    )


FUNCTIONS = {
    "elementwise": lambda x, A: jnp.where(x > 0, jnp.sin(x) ** 2, A[0] / x).astype(jnp.float32),
    "moves": lambda x, A: jnp.pad(jnp.stack([x, A[1]], 1).T.reshape(-1)[::-1], 1)[1::2],
    "products": lambda x, A: (A @ x, x @ A.T @ A, jnp.outer(x, x) @ A.T, x @ x),
    "batched products": lambda x, A: jnp.einsum(
        "ij,ijk->ki", A * x[None], A[:, :, None] * x[None, None]
    ),
    "reductions": lambda x, A: (jnp.sum(TABLE * x[None]), jnp.max(x), jnp.argmin(x), jnp.cumsum(x)),
    "solves": lambda x, A: jnp.linalg.solve(A + jnp.outer(x, x), x),
    "reading": lambda x, A: (
        x[index(x, 3)],
        jnp.asarray(TABLE)[index(x, 40)],
        x[jnp.array([2, 0])],
    ),
    "writing": lambda x, A: (A.at[index(x, 3)].set(x), jnp.asarray(TABLE).at[index(x, 40)].add(x)),
    "branches": lambda x, A: lax.switch(index(x, 4), [jnp.sort, jnp.cos, lambda x: A[0]], x),
    "scans": lambda x, A: lax.scan(
        lambda c, row: ((c[0] + 1, c[1] * row + c[2], x), c[1]), (0, A[0], A[1]), A
    ),
    "loops": counting,
    "buffers": logging,
    "loops in branches": guarded,
}


def in_kernel(closed, *args):
    closed = made_safe(closed)
    assert blocks.fits(closed.jaxpr)
    return fused(lambda *args: blocks.in_blocks(closed, (True, False), *args), *args)


def all_at_once(closed, xs, A):
    return [jnp.moveaxis(y, -1, 0) for y in lanes.in_lanes(closed, (True, False), xs.T, A)]


@pytest.mark.parametrize("way", [in_kernel, all_at_once])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_lane_gets_what_it_does_alone(name, way):
    function, xs, A = FUNCTIONS[name], np.random.default_rng(1).normal(size=(77, 3)), TABLE[:3]
    ours = jax.jit(functools.partial(way, jax.make_jaxpr(function)(xs[0], A)))
    theirs = jax.jit(lambda xs, A: lax.map(lambda x: function(x, A), xs))
    for a, b in zip(ours(xs, A), jax.tree.leaves(theirs(xs, A)), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-11, strict=True)


def test_a_loop_selects_no_whole_buffer():
    closed, xs = jax.make_jaxpr(logging)(np.ones(3), TABLE), np.ones((77, 3))
    jaxpr = jax.make_jaxpr(functools.partial(all_at_once, closed))(xs, TABLE).jaxpr
    selected = [e.outvars[0].aval.size for e in equations(jaxpr) if e.primitive.name == "select_n"]
    assert 0 < max(selected) <= xs.size


def doubled(x):
    return lax.while_loop(lambda x: lanes.shortcut(x < 9), lambda x: 2 * x, x)


def test_a_shortcut_is_left_out_of_a_kernel_also_under_a_derivative():
    def with_slope(x):
        return jax.jvp(doubled, (x,), (x,))

    xs = np.array([1.0, 5.0])
    np.testing.assert_array_equal(jax.vmap(with_slope)(xs), [[16, 10]] * 2)
    closed = made_safe(jax.make_jaxpr(with_slope)(1.0))
    np.testing.assert_array_equal(blocks.in_blocks(closed, (True,), xs), [xs, xs])


def test_elsewhere_a_shortcut_ends_once_few_members_are_left_in_it():
    xs, closed = np.r_[1e-9, np.full(31, 3.0)], jax.make_jaxpr(doubled)(1.0)
    np.testing.assert_array_equal(lanes.in_lanes(closed, (True,), xs), [4 * xs])


LONG = np.sin(np.arange(100_000) / 50)
LOOKUPS = {
    "entry": lambda x, table: table[index(x, len(table))],
    "window": lambda x, table: lax.dynamic_slice(table, [index(x, len(table))], [3]).sum(),
    "one of two rows": lambda x, table: table.reshape(2, -1)[index(x, 2), 7],
    "interpolation": lambda x, table: jnp.interp(x[0] ** 2 / 9, table[:78], table[-78:]),
}


@pytest.mark.parametrize("name", LOOKUPS)
def test_a_shared_table_is_read_where_it_lies(name):
    function, xs = LOOKUPS[name], np.random.default_rng(1).normal(size=(16, 3))
    closed = made_safe(jax.make_jaxpr(function)(xs[0], LONG))
    assert blocks.fits(closed.jaxpr)
    ours = jax.jit(
        lambda *args: fused(lambda *a: blocks.in_blocks(closed, (True, False), *a), *args)
    )
    compiled = ours.lower(xs, LONG).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < LONG.nbytes
    expected = jax.jit(jax.vmap(function, (0, None)))(xs, LONG)
    np.testing.assert_allclose(compiled(xs, LONG)[0], expected, rtol=1e-13)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, table: table.reshape(-1, 2) @ x,
        lambda x, table: lax.cond(x[0] > 0, lambda: table, lambda: table[::-1])[index(x, 99)],
        lambda x, table: jnp.concatenate([x, table])[index(x, 99)],
    ],
    ids=["product", "branch", "joined"],
)
def test_a_table_that_each_lane_would_copy_keeps_members_apart(function):
    assert not blocks.fits(jax.make_jaxpr(function)(np.ones(2), LONG).jaxpr)


def test_a_value_of_many_uses_is_computed_once():
    def uses(x):
        y = ((x * x + 2) * x - x[::-1]) * x
        return [y * k + x for k in range(2, 7)]

    text = jax.jit(lambda x: fused(uses, x)).lower(np.ones(64)).compile().as_text()
    assert text.count(" subtract(") == 1
