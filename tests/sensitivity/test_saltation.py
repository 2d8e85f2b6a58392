"""Saltation matrices against their formula, and against `jacfwd` across the event."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybrax as hx

JUMP, SLIDE, REST, RELEASE = hx.EventKind


def formula(before, after, normal, drift=0.0, DR=None, R_t=0.0):
    before, after, normal = (np.array(v, float) for v in (before, after, normal))
    DR = np.eye(len(before)) if DR is None else np.array(DR)
    return DR + np.outer(after - DR @ before - R_t, normal) / (drift + normal @ before)


def close(actual, expected, tolerance=1e-10):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


def kinds(sol):
    return sol.events.kinds[: sol.events.count].tolist()


# A moving guard with a reset that reads the time, a jump that may follow at once, and an end. The
# fields do not read the state, so the Jacobian of a run is the product of its saltation matrices.
CHAIN = hx.HybridSystem(
    {name: lambda t, x, u, p, k=k: p["f"][k] + u for k, name in enumerate("abc")},
    [
        hx.Edge(
            "a",
            "b",
            lambda t, x, p: x[0] + 0.1 * jnp.sin(x[1]) + 0.2 * t - 1,
            lambda t, x, p: p["A"] @ x + t,
        ),
        hx.Edge("b", "c", lambda t, x, p: x[1] - p["level"], lambda t, x, p: x * x[0] / 4),
        hx.Edge("c", None, lambda t, x, p: x[0] + t - 30, lambda t, x, p: 2 * x),
    ],
)
PUSH = hx.PiecewiseLinear([0.0, 40.0], [[0.0, 0.0], [4.0, 2.0]])


def chain(seed, level):
    random = np.random.default_rng(seed)
    params = {"f": random.uniform(0.7, 1.5, (3, 2)), "A": random.uniform(0, 1, (2, 2))}
    return {"params": params | {"level": level}, "control": PUSH}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("level", [4.0, -5.0], ids=["apart", "at once"])
def test_jumps_match_the_formula_and_jacfwd(seed, level):
    model = chain(seed, level)
    sol = hx.simulate(CHAIN, [0.0, 0.0], t1=40.0, h=0.1, save="final", **model)
    ts, p = np.asarray(sol.events.ts[:3]), model["params"]
    matrices = hx.saltation(CHAIN, sol, **model)
    assert kinds(sol) == [JUMP] * 3 and (ts[0] == ts[1]) == (level < 0)

    if level > 0:
        u, normal = np.array([0.1, 0.05]) * ts[0], [1, 0.1 * np.cos(sol.events.before[0, 1])]
        close(matrices[0], formula(p["f"][0] + u, p["f"][1] + u, normal, 0.2, p["A"], 1))
    else:
        close(matrices[1], np.eye(2))
    u = np.array([0.1, 0.05]) * ts[2]
    close(matrices[2], formula(p["f"][2] + u, [0, 0], [1, 0], 1, 2 * np.eye(2)))
    close(hx.saltation(CHAIN, sol, -1, **model), matrices[2], 0)

    jacobians = hx.sensitivity(CHAIN, [0.0, 0.0], t1=40.0, h=0.1, save=[ts[1] + 0.1, 40], **model)
    close(matrices[1] @ matrices[0], jacobians[0])
    close(matrices[2] @ matrices[1] @ matrices[0], jacobians[1])


def test_bad_requests():
    model = chain(0, 4.0)
    sol = hx.simulate(CHAIN, [0.0, 0.0], t1=40.0, h=0.1, save="final", **model)
    with pytest.raises(IndexError, match="the run has 3"):
        hx.saltation(CHAIN, sol, 3, **model)
    with pytest.raises(TypeError, match="no params were given"):
        hx.saltation(CHAIN, sol, 0, control=PUSH)
    with pytest.raises(ValueError, match="but the run jumped to"):
        hx.saltation(CHAIN, sol, 0, **chain(1, 4.0))
    with pytest.raises(ValueError, match="No guard passes through zero"):
        hx.saltation(CHAIN, sol, 1, **chain(0, 3.0))
    with pytest.raises(ValueError, match="another system"):
        hx.saltation(TABLE, sol, 0)
    with pytest.raises(ValueError, match="batch"):
        hx.saltation(CHAIN, jax.tree.map(lambda leaf: leaf[None], sol), 0, **model)
    with pytest.raises(TypeError, match="under jit"):
        jax.eval_shape(lambda sol: hx.saltation(CHAIN, sol, 0, **model), sol)


LEAP = hx.HybridSystem(
    {"a": lambda t, x, u, p: jnp.array([1.0, 2.0]), "b": lambda t, x, u, p: jnp.array([3.0, 0.0])},
    [hx.Edge("a", "b", lambda t, x, p: jnp.where(p["normal"] @ x + p["drift"] * t > 1, 1.0, -1.0))],
)


@pytest.mark.parametrize(("normal", "drift"), [([1, 1], 0), ([0, 0], 1)], ids=["state", "time"])
def test_a_guard_that_leaps_is_timed_by_its_seam(normal, drift):
    p = {"normal": np.array(normal, float), "drift": float(drift)}
    sol = hx.simulate(LEAP, [0.0, 0.0], t1=2.0, h=0.3, params=p)
    close(hx.saltation(LEAP, sol, 0, params=p), formula([1, 2], [3, 0], normal, drift))


# A ball with state (height, speed, place) moves at unit speed over a table that has an edge.
TABLE = hx.HybridSystem(
    {"air": lambda t, x, u, p: jnp.array([x[1], -1, 1])},
    [
        hx.Edge(
            "air",
            "air",
            lambda t, x, p: -x[0],
            lambda t, x, p: x.at[1].multiply(-p["c"]),
            enabled=lambda t, x, p: x[2] < 6,
        )
    ],
)


def on_table(c, x0=(1.0, 0.0, 0.0)):
    sol = hx.simulate(TABLE, x0, t1=7.0, h=0.01, params={"c": c})
    return sol, hx.saltation(TABLE, sol, params={"c": c})


def bounce(c, speed):
    return formula([-speed, -1, 1], [c * speed, -1, 1], [-1, 0, 0], DR=np.diag([1, -c, 1]))


def test_bounces_rest_and_falling_off_the_edge():
    sol, matrices = on_table(0.5)
    assert kinds(sol)[-3:] == [JUMP, REST, RELEASE]
    for k in range(8):
        close(matrices[k], bounce(0.5, 2**0.5 / 2**k), 1e-7)
    close(matrices[-2], np.diag([0, 0, 1]))
    close(matrices[-1], formula([0, 0, 1], [0, -1, 1], [0, 0, 1]))


def test_a_plastic_impact_ends_in_the_resting_field():
    sol, matrices = on_table(0.0)
    assert kinds(sol) == [JUMP, REST, RELEASE]
    close(matrices[:2], [np.diag([0, 0, 1])] * 2)


def test_a_start_beyond_the_guard_jumps_at_a_fixed_time():
    model = chain(0, 9.0)
    sol = hx.simulate(CHAIN, [2.0, 0.0], t1=40.0, h=0.1, **model)
    close(hx.saltation(CHAIN, sol, 0, **model), model["params"]["A"])


def test_a_relaxed_bounce_is_within_eps_and_a_stay_in_the_strip_is_refused():
    relaxed, p = hx.relax(TABLE, 1e-4), {"c": 0.5}
    for h in (1e-3, 1e-5):
        sol = hx.simulate(relaxed, [1.0, 0.0, 0.0], t1=4.3, h=h, params=p, save="final")
        close(hx.saltation(relaxed, sol, 0, params=p), bounce(0.5, 2**0.5), 2 * (1e-4 + h))
    with pytest.raises(ValueError, match="without relaxing it"):
        hx.saltation(relaxed, sol, -1, params=p)
    with pytest.raises(ValueError, match="pass the relaxed system"):
        hx.saltation(TABLE, sol, 0, params=p)


SWITCHED = hx.SwitchedSystem(
    lambda t, x, u, p, s: p["A"] @ s + p["b"] + t * p["ramp"], lambda t, x, p: x[:2]
)


def switched(A, b, ramp=(0, 0, 0), x0=(1.0, 1.0, 0.0)):
    p = {name: np.array(v, float) for name, v in {"A": A, "b": b, "ramp": ramp}.items()}
    sol = hx.simulate(SWITCHED, x0, t1=5.0, h=0.05, params=p)
    return kinds(sol), hx.saltation(SWITCHED, sol, params=p)


def test_sliding_on_one_surface_and_then_on_two():
    events, matrices = switched([[-2, 1], [-1, -2], [1, 0]], [0, 0, 1])
    assert events == [SLIDE, SLIDE]
    close(matrices[0], formula([-1, -3, 2], [-2.5, 0, 2], [0, 1, 0]))
    close(matrices[1], formula([-2.5, 0, 2], [0, 0, 1], [1, 0, 0]))


@pytest.mark.parametrize("side", [1, -1])
def test_a_crossing_while_sliding_uses_the_sliding_fields(side):
    # On y = 0 the second sign is −s₁/2, so x' = −3 side − s₁/2 and z' = −s₁/2.
    events, matrices = switched(
        [[0, 1], [-1, -2], [0, 1]], [-3 * side, 0, 0], x0=[3.0 * side, 0.25, 0]
    )
    assert events == [SLIDE, JUMP]
    close(matrices[1], formula([-3.5, 0, -0.5], [-2.5, 0, 0.5], [1, 0, 0]))


def test_a_crossing_that_ends_a_slide():
    events, matrices = switched([[0, 0], [-1, -1], [0, 1]], [-1, 1.5, 0], x0=[4.0, 1, 0])
    assert events[:2] == [SLIDE, JUMP] and RELEASE in events
    close(
        np.linalg.multi_dot(matrices[:0:-1])[:, 0],
        formula([-1, 0, 0.5], [-1, 1.5, 1], [1, 0, 0])[:, 0],
    )


@pytest.mark.parametrize(("ramp", "expected"), [(0.4, [RELEASE]), (-0.4, [RELEASE, JUMP])])
def test_leaving_a_slide_to_either_side_is_the_identity(ramp, expected):
    events, matrices = switched([[0, 0], [0, -1], [0, 1]], [0, 0, 0], [0, ramp, 0])
    assert events == [SLIDE, *expected]
    close(matrices[1:], [np.eye(3)] * len(expected), 1e-8)


def test_relaxed_surfaces():
    relaxed = hx.relax(SWITCHED, 1e-3)
    p = {"A": np.array([[0.0, 1], [-1, -2], [1, 1]]), "b": np.array([-3.0, 0, 0]), "ramp": 0.0}
    crossing, sliding = (
        hx.simulate(relaxed, [3.0, y, 0.0], t1=2.0, h=1e-4, params=p, save="final")
        for y in (9.0, 1.0)
    )
    close(
        hx.saltation(relaxed, crossing, 0, params=p), formula([-2, -3, 2], [-2, -1, 0], [1, 0, 0])
    )
    with pytest.raises(ValueError, match="stay in a strip"):
        hx.saltation(relaxed, sliding, 0, params=p)
