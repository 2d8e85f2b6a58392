"""A fused loop gives what JAX's own operations give, and is one kernel."""

import re

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import pytest
import scipy.linalg
from jax import lax

import hybrax as hx
from hybrax._jax.cpu import safety, sharing, splitting
from hybrax._jax.primitive import call
from hybrax._jax.program import Program

VALUES = np.random.default_rng(0).normal(size=20_000)


def take(x, *shape):
    return x[: np.prod(shape)].reshape(shape)


def other(x, *shape):
    return take(x[::-1], *shape)


def positive(x, n):
    return take(x, n, n) @ take(x, n, n).T + jnp.eye(n, dtype=x.dtype)


def indices(x, *shape):
    """Some repeat, and some are out of bounds."""
    return (4 * take(x, *shape)).astype(jnp.int32)


def factorisations(x):
    singular = take(x, 5, 5).at[:, 0].set(0)
    return [
        [lax.linalg.lu(a) for a in (take(x, 2, 3, 3), take(x, 6, 6), singular, singular[:2, :2])],
        jnp.linalg.solve(take(x, 2, 2), other(x, 2)),
        jax.scipy.linalg.lu_solve(jax.scipy.linalg.lu_factor(positive(x, 5)), other(x, 5)),
        jnp.linalg.cholesky(jnp.stack([positive(x, 4), -positive(x, 4)])),
    ]


def triangular_solves(x):
    return [
        lax.linalg.triangular_solve(
            take(x, n, n) + 3,
            other(x, n, 2) if left else other(x, 2, n),
            left_side=left,
            lower=lower,
            transpose_a=transposed,
            unit_diagonal=lower == transposed,
        )
        for n, lower in ((3, True), (4, False))
        for left in (True, False)
        for transposed in (True, False)
    ]


def products(x):
    sides = [(7, 7, 7), (8, 8, 8), (3, 60, 50), (50, 60, 3), (1, 5000, 1), (3, 5000, 1)]
    return [
        [take(x, m, k) @ other(x, k, n) for m, k, n in sides],
        jnp.einsum("bij,bkj->bik", take(x, 3, 20, 10), other(x, 3, 15, 10)),
        jnp.einsum("abc,dcb->da", take(x, 9, 8, 7), other(x, 11, 7, 8)),
        indices(x, 20, 20) @ indices(x, 20, 20),
    ]


def reductions(x):
    return [
        take(x, safety.LARGEST_REDUCTION).sum(),
        x.sum(),
        take(x, 20, 30, 10).sum((0, 2)),
        take(x, 70, 70).max(1),
        jnp.any(take(x, 70, 70) > 2, 0),
        lax.cumsum(take(x, 5000), reverse=True),
    ]


def scatters(x):
    v = other(x, 5)
    return [
        v.at[::2].set(take(x, 3)),
        v.at[indices(x, 9)].add(take(x, 9)),
        v.at[indices(x, 9)].max(take(x, 9), mode="clip"),
        take(x, 4, 3).at[jnp.array([3, 0]), 1:].multiply(other(x, 2, 2)),
        jax.vmap(lambda row, i: row.at[i].set(0))(take(x, 4, 3), indices(x, 4)),
        jax.grad(lambda v: jnp.sum(v[indices(x, 6) % 5] ** 2))(v),
    ]


def sorts(x):
    ties = jnp.round(take(x, 30, 2)).at[3, 0].set(jnp.nan)
    return [jnp.argsort(ties, 0), jnp.sort(ties, 0), jnp.lexsort(ties.T)]


def wrappers(x):
    v, key = take(x, 3), jax.random.key(indices(x, 1)[0])
    return [
        jax.grad(jax.checkpoint(lambda v: jnp.sum(jnp.sin(jax.nn.softplus(v)))))(v),
        jnp.interp(v, jnp.linspace(-2, 2, 9, dtype=x.dtype), other(x, 9)),
        jax.random.normal(jax.random.fold_in(key, 1), (2,), x.dtype),
    ]


def in_a_loop(function):
    def looped(x, count):
        return lax.fori_loop(
            0,
            count,
            lambda i, state: (state[0] + 0.1, function(state[0])),
            (x, jax.tree.map(jnp.zeros_like, jax.eval_shape(function, x))),
        )[1]

    return lambda *args: jax.tree.leaves(looped(*args))


def as_kernel(function, *args):
    """The results of `function` through the kernel, and the compiled program."""
    program = Program(lambda order, args: function(*args), args)
    compiled = jax.jit(lambda *args: call(program, args)).lower(*args).compile()
    return compiled(*args), compiled.as_text()


def count_kernels(text):
    return len(re.findall(r"to_apply=\S*hybrax_kernel.*xla_cpu_small_call", text))


def assert_one_kernel(text):
    assert count_kernels(text) == 1
    assert not any(word in text for word in ("kCustom", " custom-call(", " scatter(", " sort("))


def assert_same(function, *args, tolerance=1e-11):
    results, text = as_kernel(function, *args)
    for actual, expected in zip(results, jax.jit(function)(*args), strict=True):
        assert actual.dtype == expected.dtype
        np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)
    return text


@pytest.mark.parametrize(
    "function", [factorisations, triangular_solves, products, reductions, scatters, sorts, wrappers]
)
def test_substitutes(function):
    assert_one_kernel(assert_same(in_a_loop(function), VALUES, np.int32(2)))


def test_float32():
    def several(x):
        return products(x), jnp.linalg.inv(positive(x, 4)), x.sum()

    values = VALUES.astype(np.float32)
    assert_one_kernel(assert_same(in_a_loop(several), values, np.int32(2), tolerance=1e-3))


def test_loops_beside_an_obstacle_are_still_kernels():
    def function(x):
        a = positive(x, 4)
        power = lax.fori_loop(
            0, indices(x, 1)[0] % 2 + 2, lambda i, v: jnp.linalg.solve(a, v), x[:4]
        )
        return jnp.linalg.eigvalsh(a) + power

    text = assert_same(in_a_loop(function), VALUES, np.int32(2))
    assert "hybrax_kernel" in text and "syevd" in text and "getrf" not in text


def test_an_oversized_program_is_cut_into_kernels(monkeypatch):
    for name, value in {"LARGEST_KERNEL": 0, "LEAST_WORK": 0, "LARGEST_PART": 12}.items():
        monkeypatch.setattr(splitting, name, value)

    def function(x):
        def step(i, rows):
            row = lax.cond(i % 2 == 0, lambda: jnp.linalg.solve(a, rows[i]), lambda: jnp.cos(x[:3]))
            return rows.at[i + 1].set(row)

        a = positive(x, 3)
        return lax.fori_loop(0, indices(x, 1)[0] % 2 + 3, step, take(x, 6, 3)), factorisations(x)

    text = assert_same(in_a_loop(function), VALUES[:100], np.int32(2))
    assert text.count("xla_cpu_small_call") > 10 and "getrf" not in text


def test_a_program_with_an_obstacle_is_cut_by_size_too(monkeypatch):
    def function(x, count):
        def step(i, v):
            for _ in range(20):
                v = jnp.tanh(v[::-1]) + 0.5
            return v

        return [jnp.fft.fft(lax.fori_loop(0, count, step, x))]

    expected = VALUES[:3]
    for _ in range(2 * 20):
        expected = np.tanh(expected[::-1]) + 0.5

    def kernels():
        (result,), text = as_kernel(function, VALUES[:3], np.int32(2))
        np.testing.assert_allclose(result, np.fft.fft(expected), atol=1e-13)
        return count_kernels(text)

    assert kernels() == 1
    for name, value in {"LARGEST_KERNEL": 0, "LEAST_WORK": 0, "LARGEST_PART": 12}.items():
        monkeypatch.setattr(splitting, name, value)
    assert kernels() >= 20 * 3 / 12


def test_a_large_transpose_is_left_to_merge_with_its_product():
    def function(a, x):
        return [lax.fori_loop(0, 2, lambda i, x: jnp.tanh(a.T @ x), x)]

    text = assert_same(function, take(VALUES, 100, 100) / 10, other(VALUES, 100, 60))
    assert not re.search(r"f64\[100,100\]\S* (transpose|copy)\(", text)


def test_equal_effects_between_kernels_all_happen():
    seen = []

    @jax.jit
    def note(x):
        jax.debug.callback(lambda x: seen.append(float(x)), x)

    def function(x):
        def step(i, x):
            note(x), note(x)
            return 2 * x

        return [lax.fori_loop(0, 2, step, x)]

    assert as_kernel(function, np.float64(3))[0] == [12]
    jax.effects_barrier()
    assert sorted(seen) == [3, 3, 6, 6]


def test_a_call_with_constants_stores_its_shared_values():
    @jax.jit
    def inner(x):
        shared = jnp.tanh(jnp.exp(x * VALUES[:3]) + 1)
        return shared.sum(), shared.max()

    jaxpr = sharing.shared(jax.make_jaxpr(lambda x: inner(x))(VALUES[:3]).jaxpr)
    assert "inner" not in str(jaxpr) and "optimization_barrier" in str(jaxpr)
    np.testing.assert_allclose(jax.core.eval_jaxpr(jaxpr, (), VALUES[:3]), inner(VALUES[:3]))


def test_inputs_that_are_unread_empty_passed_on_or_keys():
    def function(x, unread, empty, key, unread_key):
        return [x, empty, x + jax.random.uniform(key)]

    keys = jax.random.key(0), jax.random.key(1)
    assert_one_kernel(assert_same(function, VALUES[:2], VALUES, VALUES[:0], *keys))


def test_a_constant_argument_is_still_read():
    """XLA aborts on an unread parameter, if it happens to copy the constant on its way there."""

    def function(x):
        args = [x, jnp.arange(3.0)]
        return call(Program(lambda order, args: [args[0] + args[1].sum()], args), args)

    text = jax.jit(function).lower(1.0).compile().as_text()
    kernel = re.search(r"^%hybrax_kernel.*?^}", text, re.DOTALL | re.MULTILINE)[0]
    parameters = re.findall(r"(%\S+) = \S+ parameter", kernel)
    assert len(parameters) == 2 and all(kernel.count(name) > 1 for name in parameters)


def test_sine_and_cosine_are_good_to_rounding():
    def both(angles):
        return list(lax.map(lambda angle: (jnp.sin(angle), jnp.cos(angle)), angles))

    near_zeros = np.pi / 2 * np.round(1e5 * VALUES[:2000])
    scaled = VALUES * np.logspace(-20, 12, len(VALUES))
    angles = np.concatenate([3 * VALUES, near_zeros, scaled, [0, 1e6, np.inf, np.nan]])
    (sine, cosine), _ = as_kernel(both, angles)
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(sine, np.sin(angles), rtol=2 * np.finfo(float).eps)
        np.testing.assert_allclose(cosine, np.cos(angles), rtol=2 * np.finfo(float).eps)


def test_a_model_with_a_mass_matrix_in_reverse_mode():
    n = 9  # More inputs than the forward Jacobian is used for.
    mass, stiffness = np.eye(n) + 0.1 * take(VALUES, n, n), other(VALUES, n, n)

    def field(t, x, u, p):
        return jnp.linalg.solve(p["mass"], stiffness @ x)

    def first_entry(x0):
        system, params = hx.HybridSystem({"free": field}, []), {"mass": mass}
        run = hx.simulate(system, x0, t1=0.5, steps=200, params=params, save="final", throw=False)
        return run.xs[-1, 0]

    compiled = jax.jit(jax.grad(first_entry)).lower(np.ones(n)).compile()
    assert_one_kernel(compiled.as_text())
    exact = scipy.linalg.expm(0.5 * np.linalg.solve(mass, stiffness))
    np.testing.assert_allclose(compiled(np.ones(n)), exact[0], atol=1e-8)
