"""Each kind of variable, constraint and optimiser, on problems with closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.linalg import solve_continuous_are

import hybrax as hx

TRACES = []
CART = hx.HybridSystem({"roll": lambda t, x, u, p: jnp.array([x[1], u[0]])})


def clock(t, x, u, p):
    return 1.0


def parked(x, p):
    TRACES.append("parked")
    return x - jnp.array([p["goal"], 0.0])


def limits(t, x, u, p):
    # The second peaks at x = 0.3, which lies between any nodes.
    return jnp.array([x[1] - p["top"], x[1] - p["bump"] - 10 * (x[0] - 0.3) ** 2])


def park(goal=1.0, push=1.0, top=10.0, bump=10.0, t1=(None, 8.0), **options):
    return hx.optimize(
        CART,
        [0.0, 0.0],
        t1=4.0,
        h=0.08,
        steps=100,
        controls=np.zeros((50, 1)),
        bounds=(-push, push),
        free_t1=t1,
        params={"goal": goal, "top": top, "bump": bump},
        running_cost=clock,
        terminal_constraint=parked,
        path_constraint=limits,
        **options,
    )


@pytest.mark.slow
def test_minimum_time_is_bang_bang_with_exact_bounds():
    best = park(push=0.7)
    assert best.ok, best.message
    assert best.t1 == pytest.approx(2 / np.sqrt(0.7), abs=1e-6)
    assert np.all(np.abs(best.controls) <= 0.7)
    assert np.all(best.controls[:24] == 0.7) and np.all(best.controls[26:] == -0.7)
    assert best.solution.ts[-1] == best.t1 and np.all(np.diff(best.solution.ts) > 0)


def test_a_speed_limit_holds_along_an_arc():
    # Accelerate for 0.5, cruise for 1.5 and brake for 0.5: the switches fall on breakpoints.
    best = park(top=0.5)
    assert best.ok, best.message
    assert best.cost == pytest.approx(2.5, abs=1e-5)
    assert np.max(best.solution.xs[:, 1]) <= 0.5 + 1e-6


def worst_bump(best, bump):
    """The second path constraint, on the exact parabolas of the optimal control."""
    dt, u = float(best.t1) / 50, np.asarray(best.controls)
    v = np.r_[0, np.cumsum(u * dt)][:-1, None]
    x = np.r_[0, np.cumsum(v * dt + u * dt**2 / 2)][:-1, None]
    s = np.linspace(0, dt, 2001)[None]
    return np.max(v + u * s - bump - 10 * (x + v * s + u * s**2 / 2 - 0.3) ** 2)


@pytest.mark.slow
def test_a_path_constraint_holds_between_its_nodes():
    best = park(bump=0.5)
    assert best.ok, best.message
    assert -1e-3 < worst_bump(best, 0.5) < 2e-6


def test_a_path_violation_is_reported_at_its_true_worst():
    best = park(bump=0.2, max_iterations=12)
    assert not best.ok and worst_bump(best, 0.2) > 1e-3
    assert best.violations[3] == pytest.approx(worst_bump(best, 0.2), abs=1e-5)
    assert "path_constraint[1] is violated" in best.message


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_need_no_tuning(unit):
    best = park(goal=unit, push=unit, top=10 * unit, bump=10 * unit)
    assert best.ok, best.message
    assert best.t1 == pytest.approx(2, abs=1e-5)


def test_an_impossible_problem_says_so():
    best = park(t1=(1.0, 1.5), search=hx.Search(starts=4))
    assert not best.ok and "No feasible point" in best.message
    # Even without braking, the cart would cover 1.125 and then still be moving.
    assert best.t1 <= 1.5 and 0.05 < best.violation < 0.45


def test_changing_numbers_never_recompiles():
    park()
    TRACES.clear()
    best = park(goal=4.0, push=1.0, max_iterations=5000, tol=1e-3)
    assert best.t1 == pytest.approx(4, abs=1e-4)
    assert len(TRACES) <= 1  # The check of its shape.


class Gains(eqx.Module):
    k: jax.Array

    def __call__(self, t, x):
        return -jnp.sum(self.k * x, keepdims=True)


@pytest.mark.slow
def test_optax_lbfgs_finds_the_lqr_policy(capsys):
    best = hx.optimize(
        CART,
        [1.0, 0.0],
        t1=20.0,
        h=0.05,
        policy=Gains(jnp.array([0.5, 0.5])),
        running_cost=lambda t, x, u, p: jnp.sum(x**2) + u[0] ** 2,
        optimizer=optax.lbfgs(),
        progress=True,
    )
    riccati = solve_continuous_are([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 1)
    assert best.ok, best.message
    assert best.policy.k == pytest.approx(riccati[1], abs=1e-4)
    assert best.cost == pytest.approx(riccati[0, 0], abs=1e-5)
    jax.effects_barrier()
    assert "cost 1.73205" in capsys.readouterr().err


# A run of x' = a fails once x passes 1.
WALLED = hx.HybridSystem(
    {"in": lambda t, x, u, p: p["a"]}, domains={"in": hx.Polytope([[1.0]], [1.0])}
)


def from_origin(p):
    return [p["start"]]


def miss(x, p):
    distance = x[0] - p["aim"]
    return p["kink"] * jnp.abs(distance) + distance**2 + p["jump"] * (x[0] > 0.5).astype(float)


@eqx.filter_jit
def approach(a, aim, kink, jump):
    def one(a, aim, kink, jump):
        p = {"a": a, "aim": aim, "kink": kink, "jump": jump, "start": 0.0}
        return hx.optimize(
            WALLED,
            from_origin,
            t1=1.0,
            h=0.25,
            params=p,
            free_params=["a"],
            terminal_cost=miss,
            search=hx.Search(starts=0, segments=1),
        )

    return jax.vmap(one)(a, aim, kink, jump)


def test_each_start_of_a_batch_ends_in_its_own_way():
    cases = {
        "overshoots into failure": (0.95, 0.99, 1, 0),
        "kink": (-3, 0.3, 1, 0),
        "jump": (0.1, 0.8, 0, 1),
        "minimum among failures": (0.1, 2, 0, 0),
        "failed start": (2, 0.5, 0, 0),
    }
    best = approach(*np.array(list(cases.values()), float).T)
    assert best.ok.tolist() == [True, True, True, False, False]
    assert best.params["a"][:4] == pytest.approx([0.99, 0.3, 0.5, 1], abs=1e-6)
    assert best.rejected[0] > 0 and best.solution.ok[:4].all()
    assert "3 of 5 starts converged" in best.message
    assert "trial runs failed, the last with LEFT_DOMAIN" in best.message
    assert "left the domain" in jax.tree.map(lambda x: x[4], best).message


def test_adam_keeps_to_bounds_and_survives_failures_in_float32():
    best = hx.optimize(
        WALLED,
        np.zeros(1, np.float32),
        t1=1.0,
        h=0.25,
        params={"a": 0.2, "aim": 0.9, "kink": 0.0, "jump": 0.0},
        free_params={"a": (0.0, 5.0)},
        free_x0=(-1.0, 0.25),
        terminal_cost=lambda x, p: (x[0] - p["aim"]) ** 2 + p["a"] ** 2,
        optimizer=optax.adam(1.0),
    )
    assert best.ok and best.rejected > 0 and best.cost.dtype == jnp.float32
    assert best.x0[0] == 0.25 and best.params["aim"] == 0.9
    assert best.params["a"] == pytest.approx(0.325, abs=2e-3)
