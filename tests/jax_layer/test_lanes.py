"""Members in lanes get what each gets alone, and shared values are computed once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from hybrax._jax.cpu import lanes
from hybrax._jax.cpu.fusion import fused, made_safe

TABLE = np.random.default_rng(0).normal(size=(40, 3))


def index(x, size):
    return (jnp.abs(x[0]) * 1000).astype(jnp.int32) % size


def counting(x, A):
    def body(both):
        return both[0] + (both[0] < index(x, 7)).astype(jnp.int32), both[1]

    return lax.while_loop(lambda b: lanes.any_member(b[0] < index(x, 7)), body, (jnp.int32(0), x))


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
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_lanes_equal_vmap(name):
    function, xs, A = FUNCTIONS[name], np.random.default_rng(1).normal(size=(77, 3)), TABLE[:3]
    closed = made_safe(jax.make_jaxpr(function)(xs[0], A))
    assert lanes.fits(closed.jaxpr)
    ours = jax.jit(lambda *args: fused(lambda *a: lanes.in_lanes(closed, (True, False), *a), *args))
    theirs = jax.jit(jax.vmap(function, (0, None)))
    for a, b in zip(ours(xs, A), jax.tree.leaves(theirs(xs, A)), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-11, strict=True)


def test_a_loop_of_the_users_own_keeps_members_apart():
    def doubled(x):
        return lax.while_loop(lambda x: x < 9, lambda x: 2 * x, x)

    assert not lanes.fits(jax.make_jaxpr(doubled)(1.0).jaxpr)


def test_a_function_of_the_same_name_is_no_marker():
    @jax.jit
    def if_alone(x):
        return x < 9

    assert not lanes.fits(jax.make_jaxpr(lambda x: lax.while_loop(if_alone, jnp.exp, x))(1.0).jaxpr)


def test_a_shortcut_is_left_out_of_lanes_also_under_a_derivative():
    def doubled(x):
        return lax.while_loop(lambda x: lanes.if_alone(x < 9), lambda x: 2 * x, x)

    def with_slope(x):
        return jax.jvp(doubled, (x,), (x,))

    xs = np.array([1.0, 5.0])
    np.testing.assert_array_equal(jax.vmap(with_slope)(xs), [[16, 10]] * 2)
    closed = made_safe(jax.make_jaxpr(with_slope)(1.0))
    assert lanes.fits(closed.jaxpr)
    np.testing.assert_array_equal(lanes.in_lanes(closed, (True,), xs), [xs, xs])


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
    assert lanes.fits(closed.jaxpr)
    ours = jax.jit(lambda *args: fused(lambda *a: lanes.in_lanes(closed, (True, False), *a), *args))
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
    assert not lanes.fits(jax.make_jaxpr(function)(np.ones(2), LONG).jaxpr)


def test_a_value_of_many_uses_is_computed_once():
    def uses(x):
        y = ((x * x + 2) * x - x[::-1]) * x
        return [y * k + x for k in range(2, 7)]

    text = jax.jit(lambda x: fused(uses, x)).lower(np.ones(64)).compile().as_text()
    assert text.count(" subtract(") == 1
