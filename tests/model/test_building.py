"""Systems, shapes and controls by themselves."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybrax as hx


def field(t, x, u, p):
    return x


def guard(t, x, p):
    return x[0]


MODES = {"b": field, "a": field}
BOX = hx.Polytope([[1.0]], [1.0])


@pytest.mark.parametrize(
    ("build", "text"),
    [
        (lambda: hx.HybridSystem({}), "at least one name"),
        (lambda: hx.HybridSystem([field]), "modes must map"),
        (lambda: hx.HybridSystem({"a": 1.0}), "The field of mode 'a' must be a function"),
        (lambda: hx.HybridSystem(MODES, hx.Edge("a", "b", guard)), "write edges=[Edge(...)]"),
        (lambda: hx.HybridSystem(MODES, None), "edges must be a list"),
        (lambda: hx.HybridSystem(MODES, [guard]), "edges[0] must be an Edge"),
        (
            lambda: hx.HybridSystem(MODES, [hx.Edge("c", "a", guard)]),
            "The source of edge 'c->a' is the unknown mode 'c'. The modes are 'b', 'a'.",
        ),
        (
            lambda: hx.HybridSystem(MODES, [hx.Edge("a", "c", guard, name="go")]),
            "The target of edge 'go' is the unknown mode 'c'",
        ),
        (lambda: hx.HybridSystem(MODES, domains={"c": BOX}), "unknown mode 'c'"),
        (lambda: hx.HybridSystem(MODES, domains=BOX), "domains must map"),
        (lambda: hx.HybridSystem(MODES, domains={"a": guard}), "mode 'a' must be a Polytope"),
        (lambda: hx.Edge("a", None, 0.0), "The guard of edge 'a->end' must be a function"),
        (lambda: hx.Edge("a", "b", guard, np.eye(2)), "The reset of edge 'a->b'"),
        (lambda: hx.Edge("a", "b", guard, enabled=True), "The enabled condition of edge 'a->b'"),
        (lambda: hx.SwitchedSystem(field, [guard]), "surfaces must be a function"),
        (lambda: hx.Plane([[1.0]]), "normal must be a vector"),
        (lambda: hx.Plane([1j]), "real numbers"),
        (lambda: hx.Affine([1.0, 2.0]), "A must be a matrix"),
        (lambda: hx.Polytope(np.eye(2), [1.0]), "b must have shape (2,)"),
        (lambda: hx.PiecewiseConstant([0, 1, 2], [1.0]), "got 3 times for 1 values"),
        (lambda: hx.PiecewiseLinear([0, 1, 2], [1.0, 2.0]), "one time for each value"),
        (lambda: hx.PiecewiseLinear([1, 0], [1.0, 2.0]), "increasing order"),
        (lambda: hx.PiecewiseConstant([0, np.nan], [1.0, 2.0]), "increasing order"),
        (lambda: hx.PiecewiseConstant(0.0, 1.0), "ts must be a vector"),
    ],
)
def test_bad_parts_are_named(build, text):
    with pytest.raises((TypeError, ValueError), match=re.escape(text)):
        build()


def test_modes_keep_their_order_through_jax():
    system = jax.tree.map(lambda leaf: leaf, hx.HybridSystem(MODES, domains={"a": BOX}))
    assert (list(system.modes), list(system.domains)) == (["b", "a"], ["a"])


def test_edges_that_share_a_label_are_told_apart():
    edges = [hx.Edge("a", "b", guard), hx.Edge("a", "b", guard), hx.Edge("b", None, guard)]
    names = hx.HybridSystem(MODES, edges).edge_names
    assert names == ("a->b (edge 0)", "a->b (edge 1)", "b->end")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_shapes_are_their_formulas_in_the_dtype_of_the_state(dtype):
    A, b, x = np.array([[1, 2], [3, 4]]), np.array([5, 6]), np.array([0.5, -2], dtype)
    for actual, expected in [
        (hx.Plane(A[1], 7)(0.0, x, None), A[1] @ x - 7),
        (hx.Affine(A, b)(0.0, x, None), A @ x + b),
        (hx.Affine(A)(0.0, x, None), A @ x),
        (hx.Polytope(A, b)(x), A @ x - b),
    ]:
        assert actual.dtype == dtype and actual.tolist() == expected.tolist()


@pytest.mark.parametrize("ts", [[0, 1, 2], [0, 1, 2, 3]])
def test_piecewise_constant_is_continuous_from_the_right_and_holds_its_ends(ts):
    control = hx.PiecewiseConstant(ts, [[5, 0], [6, 0], [7, 0]])
    assert control(1).tolist() == [6, 0]
    assert control([-1, 0, 0.99, 1, 2, 9])[:, 0].tolist() == [5, 5, 5, 6, 7, 7]


def test_piecewise_linear_interpolates():
    random = np.random.default_rng(0)
    ts, values = np.sort(random.random(6)), random.normal(size=6)
    at = np.append(ts, random.uniform(-0.5, 1.5, 50))
    assert_allclose(hx.PiecewiseLinear(ts, values)(at), np.interp(at, ts, values), atol=1e-13)


def test_a_repeated_time_makes_piecewise_linear_jump_with_finite_gradients():
    control = hx.PiecewiseLinear([0, 1, 1, 2], [0, 1, 5, 7])
    at = jnp.array([-1, 0.5, 1, 1.5, 3])
    assert control(at).tolist() == [0, 0.5, 5, 6, 7]
    gradient = jax.jit(jax.grad(lambda control: control(at).sum()))(control)
    assert gradient.values.tolist() == [1.5, 0.5, 1.5, 1.5]
    assert gradient.ts.tolist() == [-0.5, -0.5, -3, -1]
