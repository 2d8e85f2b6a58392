"""States that are trees."""

import csv
import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.runs import REST, close, kinds

import hybrax as hx
from hybrax.__main__ import main
from hybrax._model.layout import Layout


def fall(t, x, u, p):
    return {"body": {"z": x["body"]["v"], "v": -1.0}, "bounces": None, "hit": None}


def bounce(t, x, p):
    body = x["body"] | {"v": -p * x["body"]["v"]}
    return {"body": body, "bounces": x["bounces"] + 1, "hit": x["body"]["v"]}


BALL = hx.HybridSystem(
    {"air": fall}, [hx.Edge("air", "air", lambda t, x, p: -x["body"]["z"], bounce)]
)
X0 = {"body": {"z": 1, "v": 0}, "bounces": 0, "hit": 0.0}
RUN = {"h": 0.01, "params": 0.5}
JACOBIAN = [[0.12132034, -0.12132034], [1.06066017, 1]]


def matrix(blocks, row=()):
    return [[blocks["body"][a]["body"][b][row] for b in "zv"] for a in "zv"]


@pytest.mark.slow
def test_a_ball_with_a_count_rests_as_it_does_without():
    sol, plain = hx.simulate(BALL, X0, t1=6.0, **RUN), hx.models.bouncing_ball().simulate()
    close(np.c_[sol.xs["body"]["z"], sol.xs["body"]["v"]], plain.xs, 1e-13)
    assert kinds(sol) == kinds(plain) and kinds(sol)[-1] == REST
    assert sol.xs["bounces"].dtype == int and sol.xs["bounces"][-1] == int(sol.events.count) - 1
    assert sol.xs["hit"][-1] == sol.xs["hit"][-100]
    assert "body.z = " in repr(sol)

    close(matrix(hx.saltation(BALL, sol, 0, params=0.5)), [[-0.5, 0], [1.5 / 2**0.5, -0.5]], 1e-12)
    assert hx.distance(BALL, sol, sol) == 0
    panels = hx.plot.time_series(sol, ["body.z", "bounces"])
    assert [ax.get_ylabel() for ax in panels] == ["body.z", "bounces"]


@pytest.mark.slow
def test_derivatives_are_trees_of_trees():
    in_x0, in_c = hx.sensitivity(BALL, X0, wrt=["x0", "params"], t1=2.0, **RUN)
    close(matrix(in_x0, -1), JACOBIAN, 1e-8)
    close(in_c["body"]["v"][-1], 2**0.5, 1e-12)
    assert in_x0["bounces"] is None and in_x0["hit"]["bounces"] is None


@pytest.mark.slow
def test_the_relaxed_tools_take_a_tree():
    relaxed = hx.relax(BALL, 0.01)
    close(matrix(hx.linearize(relaxed, X0, t1=2.0, h=1e-4, params=0.5), -1), JACOBIAN, 0.05)
    assert relaxed.field(0.0, X0 | {"body": {"z": 1.0, "v": 2.0}}, p=0.5)["body"]["z"] == 2

    def error(run):
        return abs(run.xs["body"]["z"][-1] - (3 * 2**0.5 - 4))

    grid = hx.sweep(BALL, X0, t1=2.0, eps=[0.02, 0.01], h=[1e-3], params=0.5, error=error)
    close(grid.errors[0] / grid.errors[1], 2, 0.1)


class Cart(NamedTuple):
    q: float
    v: float


def test_a_named_tuple_is_a_tree_unless_the_field_takes_it_for_a_vector():
    run = {"t1": 1.0, "h": 0.01, "save": "final"}
    tree = hx.simulate(lambda t, x, u, p: Cart(x.v, -x.q), Cart(1.0, 0.0), **run)
    flat = hx.simulate(lambda t, x, u, p: jnp.array([x[1], -x[0]]), Cart(1.0, 0.0), **run)
    close([tree.xs.q[0], flat.xs[0, 0]], np.cos(1), 1e-9)


def test_a_stepper_keeps_a_tree_with_a_random_key_in_float32():
    def draw(t, x, p, i):
        key, own = jax.random.split(x["key"])
        return {"x": None, "key": key, "noise": jax.random.normal(own, (2,), jnp.float32)}

    field = {"on": lambda t, x, u, p: {"x": x["noise"] + u, "noise": None, "key": None}}
    stepper = hx.stepper(hx.HybridSystem(field, [hx.Edge("on", "on", hx.Every(1.0), draw)]), h=0.5)
    zeros, key, total = jnp.zeros(2, jnp.float32), jax.random.key(7), 0
    state = stepper.init({"x": zeros, "noise": zeros, "key": key})
    state = dataclasses.replace(state, x=state.x | {"x": zeros + 1})
    state = jax.lax.fori_loop(0, 6, lambda _, state: stepper.step(state, zeros + 1), state)
    for _ in range(3):
        key, own = jax.random.split(key)
        total += jax.random.normal(own, (2,), jnp.float32)
    close(state.x["x"], 4 + total, 1e-5)


def test_a_discrete_leaf_plays_no_part_in_error_control():
    def steps(big, **run):
        x0 = {"x": 1e-3, "big": big}
        return hx.simulate(decay, x0, t1=30.0, save="final", **run).stats.steps

    def decay(t, x, u, p):
        return {"x": -x["x"], "big": None}

    assert steps(0.0) == steps(1e15)
    assert steps(0.0, atol={"x": 1e-20, "big": None}) > steps(0.0, atol={"x": 1e-6, "big": None})


@pytest.mark.parametrize("seed", range(5))
def test_a_layout_gives_back_any_tree(seed):
    random = np.random.default_rng(seed)

    def tree(depth):
        if depth == 0 or random.random() < 0.2:
            dtype = random.choice(["float32", "int32", "uint32", "bool"])
            top = 2**32 if dtype == "uint32" else 2**24
            return random.integers(top, size=random.integers(0, 3, random.integers(3))).astype(
                dtype
            )
        parts = [tree(depth - 1) for _ in range(3)]
        return [parts, tuple(parts), dict(zip("cab", parts, strict=True))][random.integers(3)]

    x = [tree(3), np.float32(1)]
    layout = Layout.of(x)
    vector = layout.vector(x, np.float32)
    assert len(set(layout.labels)) == len(vector)
    jax.tree.map(
        lambda a, b: np.testing.assert_array_equal(a, b, strict=True), layout.tree(vector), x
    )


@pytest.mark.parametrize(
    ("rates", "words"),
    [
        ({"q": 1.0}, "lacks the leaf 'arm.v'"),
        ({"q": 1.0, "arm": {"v": jnp.ones(2), "w": 1.0}}, "has no leaf 'arm.w'"),
        (
            {"q": 1.0, "arm": {"v": jnp.ones(3)}},
            r"leaf 'arm.v', must return the state's shape \(2,",
        ),
        (jnp.ones(3), "lacks the leaf 'arm.v'"),
        (None, "lacks the leaf 'arm.v'"),
    ],
)
def test_a_field_of_another_structure_is_refused(rates, words):
    with pytest.raises(ValueError, match=f"The field of mode 'flow'.*{words}"):
        hx.simulate(lambda t, x, u, p: rates, {"q": 0.0, "arm": {"v": np.ones(2)}}, t1=1.0)


def test_the_table_of_the_command_line_has_the_names_of_the_leaves(tmp_path):
    model, table = tmp_path / "model.py", tmp_path / "table.csv"
    model.write_text(
        "import hybrax as hx, numpy as np\n"
        "field = lambda t, x, u, p: {'q': x['q'], 'n': None}\n"
        "grow = hx.models.Example(field, x0={'q': np.ones(2), 'n': 3}, t1=1.0, h=0.1)\n"
    )
    assert main([f"{model}:grow", "--csv", str(table), "--x0", "4,1,2"]) == 0
    rows = list(csv.reader(table.open()))
    assert rows[0][:4] == ["t", "n", "q[0]", "q[1]"]
    close([*map(float, rows[-1][1:4])], [4, np.e, 2 * np.e], 1e-5)
