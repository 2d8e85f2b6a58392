"""A mechanism's state as a tree is read rightly, or refused, or warned of."""

import collections
import dataclasses
import warnings

import jax
import numpy as np
import pytest
from support.runs import close

import hybrax as hx
from hybrax._simulate.states import flattened

FLOOR = hx.Contact(lambda t, q, p: q[0], restitution=0.5)
BALL = hx.MechanicalSystem(lambda q, v, p: v @ v / 2 - 9.81 * q[0], [FLOOR])
FALL = hx.MechanicalSystem(BALL.lagrangian)
ONE = np.ones(1)


def keyed(names):
    return dict.fromkeys(names.split(), ONE)


def named(names):
    return collections.namedtuple("State", names)(*[1.0] * len(names.split()))


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Arm:
    theta: np.ndarray
    omega: np.ndarray


RIGHT = [
    *map(keyed, ["q v", "pos vel", "position velocity", "q qd", "q qdot", "qpos qvel", "p v"]),
    *map(
        keyed, ["angle rate", "theta theta_dot", "x xdot", "height speed", "s sdot", "q1 q2 v1 v2"]
    ),
    *map(named, ["q dq", "x v", "x y vx vy", "u v du dv", "x q v omega", "pos angle v_com rate"]),
    Arm(ONE, ONE),
    (ONE, ONE),
    [ONE] * 4,
    np.ones((2, 3)),
    keyed("count mode q v"),
    {"state": np.ones(4)},
    {"arm": keyed("q v")},
    {"q": keyed("cart pole"), "v": keyed("cart pole")},
    {"q": keyed("x y"), "v": keyed("vx vy")},
    {"q": [ONE, ONE], "v": np.ones(2)},
]
WRONG = [
    *map(keyed, ["q dq", "theta omega", "x v", "q p", "s ds", "x y vx vy", "x y xdot ydot"]),
    *map(keyed, ["cart_pos cart_vel pole_pos pole_vel", "z zDot y yDot"]),
    *map(named, ["v q", "x vx y vy", "x y vy vx"]),
    {"cart": keyed("q v"), "pole": keyed("q v")},
    [keyed("q v"), keyed("q v")],
    [Arm(ONE, ONE)] * 2,
    {"q": keyed("angle x"), "v": keyed("dx omega")},
    {"q": np.ones(3), "v": ONE},
]
UNCLEAR = [
    *map(keyed, ["a b", "x y", "alpha q", "angle pos rate vel"]),
    named("cart pole"),
    ((ONE, ONE), (ONE, ONE)),
    [np.ones(2)] * 3,
    np.ones((3, 2)),
]


def label(x):
    return str(jax.tree.structure(x))


@pytest.mark.parametrize("x0", RIGHT, ids=label)
def test_a_tree_that_is_q_and_then_v_passes_in_silence(x0):
    with warnings.catch_warnings(action="error"):
        assert len(flattened(FALL, x0)[1]) == sum(map(np.size, jax.tree.leaves(x0)))


@pytest.mark.parametrize("x0", WRONG, ids=label)
def test_a_tree_that_would_be_misread_is_refused(x0):
    with pytest.raises(ValueError, match='not what these names say. Write the state as {"q"'):
        hx.simulate(FALL, x0, t1=1.0)


@pytest.mark.parametrize("x0", UNCLEAR, ids=label)
def test_a_tree_that_may_be_misread_warns(x0):
    with pytest.warns(UserWarning, match="Here q is .* nothing shows that this is meant"):
        flattened(FALL, x0)


def test_the_warning_says_how_the_state_is_read():
    with pytest.warns(UserWarning, match=r"q is \(a\) and v is \(b\)") as caught:
        xs = hx.simulate(FALL, {"b": 0.0, "a": 10.0}, t1=1.0, steps=1).xs
    close([xs["a"][-1], xs["b"][-1]], [5.095, -9.81], 1e-12)
    assert [w.filename for w in caught if w.category is UserWarning] == [__file__]


TOOLS = {
    "relax": lambda x0: hx.simulate(hx.relax(BALL, 0.1), x0, t1=1.0, h=0.01),
    "relaxed field": lambda x0: hx.relax(BALL, 0.1).field(0.0, x0),
    "stepper": lambda x0: hx.stepper(BALL, h=0.1).init(x0),
    "optimize": lambda x0: hx.optimize(
        BALL, x0, t1=1.0, h=0.1, controls=np.zeros((2, 1)), running_cost=lambda t, x, u, p: u @ u
    ),
    "periodic_orbit": lambda x0: hx.periodic_orbit(BALL, x0, period=1.0),
    "sensitivity": lambda x0: hx.sensitivity(BALL, x0, t1=1.0),
    "sweep": lambda x0: hx.sweep(BALL, x0, t1=1.0, eps=None, h=[0.1]),
}


@pytest.mark.parametrize("tool", TOOLS)
def test_every_tool_refuses_it(tool):
    with pytest.raises(ValueError, match=r"q is \(dq\) and v is \(q\)"):
        TOOLS[tool]({"q": 10.0, "dq": 0.0})


@pytest.mark.slow
def test_a_dict_of_q_and_v_gives_what_a_vector_gives():
    tree, vector = (hx.simulate(BALL, x0, t1=1.0) for x0 in ({"v": 0.0, "q": 1.0}, [1.0, 0.0]))
    close(np.stack([tree.xs["q"], tree.xs["v"]], 1), vector.xs, 1e-13)
    slopes, matrices = (hx.saltation(BALL, run) for run in (tree, vector))
    close(slopes["v"]["q"], matrices[:, 1, 0], 1e-12)
