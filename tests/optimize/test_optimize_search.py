"""The search beyond the nearest minimum: further starts, multiple shooting, and other models."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hybrax as hx
from hybrax._optimize import search


def effort(t, x, u, p):
    return jnp.sum(u**2)


def drift(t, x, u, p):
    return u


def ripples(x, p):
    return (x[0] - p["at"]) ** 2 / 10 - jnp.cos(2 * np.pi * (x[0] - p["at"]))


def rippled(at, **options):
    run = {"t1": 1.0, "h": 0.5, "controls": np.zeros((2, 1)), "bounds": (-6, 6)}
    return hx.optimize(drift, [0.0], **run, params={"at": at}, terminal_cost=ripples, **options)


@pytest.mark.parametrize("seed", range(5))
def test_the_search_leaves_a_poor_basin(seed):
    at = np.random.default_rng(seed).uniform(2, 4)
    best, local = rippled(at, seed=seed), rippled(at, search=hx.Search(starts=0))
    assert best.ok and best.cost == pytest.approx(-1, abs=1e-9)
    assert best.solution.xs[-1, 0] == pytest.approx(at, abs=1e-6)
    assert local.ok and local.cost > -0.91 and local.iterations < best.iterations


def test_a_seed_fixes_the_result():
    first, again, other = (rippled(3.1, seed=seed).controls for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_the_progress_bar_shows_the_starts(capsys):
    best = rippled(3.1, progress=True)
    assert f"optimize: {best.iterations}it" in capsys.readouterr().err


@pytest.mark.slow
def test_traced_seeds_and_closures_give_the_results_of_plain_calls():
    def solve(seed, at):
        run = {"t1": 1.0, "h": 0.5, "controls": np.zeros((2, 1)), "bounds": (-6, 6), "seed": seed}
        return hx.optimize(drift, [0.0], **run, terminal_cost=lambda x, p: ripples(x, {"at": at}))

    batch = jax.jit(jax.vmap(solve))(np.array([1, 2]), np.array([3.1, -2.2]))
    assert batch.ok.all()
    assert batch.controls[1] == pytest.approx(np.asarray(rippled(-2.2, seed=2).controls), abs=1e-6)


def dead_zone(t, x, u, p):
    return u - jnp.clip(u, -0.5, 0.5)


def near_the_limit(x, p):
    return x - 0.49


@pytest.mark.slow
@pytest.mark.parametrize("share", [search.FINE_TRIALS, 1])
def test_controls_are_woken_from_a_dead_zone(share, monkeypatch):
    # A start that wins is polished to the end, however small its first share of the trials.
    monkeypatch.setattr(search, "FINE_TRIALS", share)
    # Each interval gains at most 0.025, so all twenty are needed.
    best = hx.optimize(
        dead_zone,
        [0.0],
        t1=1.0,
        h=0.05,
        controls=np.zeros((20, 1)),
        bounds=(-1, 1),
        running_cost=effort,
        terminal_constraint=near_the_limit,
    )
    assert best.ok and best.cost == pytest.approx(0.99**2, abs=1e-5)


def bounce(t, x, p):
    return x.at[1].set(x[3] - p * (x[1] - x[3]))


PADDLE = hx.HybridSystem(
    {"air": lambda t, x, u, p: jnp.array([x[1], -9.81, x[3], u[0]])},
    [hx.Edge("air", "air", lambda t, x, p: x[2] - x[0], bounce)],
)


def at_apex(x, p):
    return x - jnp.array([1.0, 0, 0, 0])


def juggle(restitution, height=0.5, **options):
    run = {"t1": 2.0, "h": 0.01, "controls": np.zeros((20, 1)), "bounds": (-30, 30)}
    costs = {"running_cost": effort, "terminal_constraint": at_apex}
    return hx.optimize(PADDLE, [height, 0, 0, 0], params=restitution, **run | costs | options)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("restitution", "most"), [(0.8, 37), (0.5, 125)])
def test_juggling_from_no_effort(restitution, most, seed):
    best = juggle(restitution, seed=seed)
    assert best.ok and best.cost <= most
    assert best.solution.xs[-1] == pytest.approx([1, 0, 0, 0], abs=1e-6)


@pytest.mark.slow
def test_a_ball_that_rests_on_the_paddle_is_thrown():
    best = juggle(0.5, height=0.0)
    assert best.ok and best.controls.min() < -9.81
    assert best.solution.xs[-1] == pytest.approx([1, 0, 0, 0], abs=1e-6)


@pytest.mark.slow
def test_segments_through_impacts_keep_the_optimum():
    best = juggle(0.5)
    again = juggle(0.5, controls=best.controls, search=hx.Search(segments=4))
    assert again.ok and again.cost == pytest.approx(float(best.cost), rel=1e-4)


def putt_effort(strike):
    """The least effort that has the club at 1/2 with speed 2/3 at `strike`, and home at t = 4."""
    since = np.maximum(np.array([[strike], [4.0]]) - np.linspace(0, 4, 21), 0)
    rows = np.vstack([-np.diff(since**2) / 2, -np.diff(since)])
    return 0.2 * np.sum(np.linalg.lstsq(rows, [1 / 2, 0, 2 / 3, 0])[0] ** 2)


@pytest.mark.slow
def test_a_puck_that_is_stuck_out_of_reach_is_putted():
    def strike(t, x, p):
        return x.at[3].set(x[1] + 0.5 * (x[1] - x[3]))

    club_and_puck = hx.HybridSystem(
        {"slide": lambda t, x, u, p: jnp.array([x[1], u[0], x[3], -jnp.sign(x[3])])},
        [hx.Edge("slide", "slide", lambda t, x, p: x[0] - x[2], strike)],
    )
    best = hx.optimize(
        club_and_puck,
        [0, 0, 0.5, 0],
        t1=4.0,
        controls=np.zeros((20, 1)),
        bounds=(-5, 5),
        running_cost=effort,
        terminal_constraint=lambda x, p: x[:3] - jnp.array([0, 0, 1.0]),
    )
    # The puck needs a speed of 1 to stop at 1. The effort has a minimum at each change of control.
    assert best.ok and best.solution.events.count == 1
    assert best.cost == pytest.approx(min(map(putt_effort, np.arange(50, 300) / 100)), rel=1e-5)


def cart_pole(t, x, u, p):
    c, s = jnp.cos(x[1]), jnp.sin(x[1])
    force = jnp.array([u[0] + 0.1 * x[3] ** 2 * s - 2 * jnp.sign(x[2]), -0.981 * s])
    return jnp.append(x[2:], jnp.linalg.solve(jnp.array([[1.1, 0.1 * c], [0.1 * c, 0.1]]), force))


def swung_up(x, p):
    return jnp.array([500.0, 5000, 200, 200]) @ (x - jnp.array([0, np.pi, 0, 0])) ** 2


def cart_pole_by_scipy(controls):
    """The cost of `controls`. The cart slips to the `side` ±1, or is stuck if that is 0."""

    def pull(y, u):  # On a cart that stands still.
        return u + np.sin(y[1]) * (0.1 * y[3] ** 2 + 0.981 * np.cos(y[1]))

    def field(t, y, u, side):
        cart = abs(side) * (pull(y, u) - 2 * side) / (1.1 - 0.1 * np.cos(y[1]) ** 2)
        pole = -9.81 * np.sin(y[1]) - np.cos(y[1]) * cart
        return [y[2], y[3], cart, pole, 0.01 * y[0] ** 2 + u**2]

    def change(t, y, u, side):
        return -side * y[2] if side else abs(pull(y, u)) - 2

    change.terminal, change.direction = True, 1
    y, side, accuracy = np.array([1.0, 0, 0, 0, 0]), 0, {"rtol": 1e-11, "atol": 1e-12}
    for u in np.ravel(controls):
        t, side = 0.0, side or np.sign(pull(y, u)) * (abs(pull(y, u)) > 2)
        while t < 0.2:
            options = {"events": change, "args": (u, side), "max_step": 2e-3} | accuracy
            run = solve_ivp(field, (t, 0.2), y, **options)
            t, y = run.t[-1], run.y[:, -1]
            if run.status == 1:
                y[2], side = 0, np.sign(pull(y, u)) * (not side or abs(pull(y, u)) > 2)
    return y[4] + swung_up(y[:4], None)


# At the optimum the cart comes to a stop with no deceleration left, which a fixed step doubts.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*approached ever more slowly:hybrax.AccuracyWarning")
def test_the_cart_pole_with_dry_friction():
    best = hx.optimize(
        cart_pole,
        [1.0, 0, 0, 0],
        t1=4.0,
        h=0.02,
        controls=np.zeros((20, 1)),
        bounds=(-30, 30),
        running_cost=lambda t, x, u, p: 0.01 * x[0] ** 2 + u[0] ** 2,
        terminal_cost=swung_up,
    )
    assert best.ok and best.cost <= 69.1 and abs(best.solution.xs[:, 0]).max() <= 5
    assert best.cost == pytest.approx(float(cart_pole_by_scipy(best.controls)), rel=1e-6)


@pytest.mark.slow
def test_a_tree_with_a_clock_and_a_trigger():
    edges = [
        hx.Edge("on", "on", hx.Every(0.5, 0.25), lambda t, x, p, i: x | {"y": x["y"] / 2}),
        hx.Edge(
            "on", "on", hx.When(lambda t, x, p: t > 0.6), lambda t, x, p: x | {"n": x["n"] + 1}
        ),
    ]
    system = hx.HybridSystem({"on": lambda t, x, u, p: {"y": u[0], "n": None}}, edges)
    problem = {
        "t1": 1.0,
        "h": 0.05,
        "controls": np.zeros((4, 1)),
        "free_x0": {"y": (None, 2.0)},
        "running_cost": effort,
        "terminal_constraint": lambda x, p: x["y"] - 1,
    }
    best = hx.optimize(system, {"y": 0.0, "n": 0}, **problem)
    # The four intervals count 1/4, 1/2, 1/2 and 1 at the end, and x0 counts 1/4.
    assert best.ok and best.x0["y"] == 2 and best.solution.xs["n"][-1] == 1
    assert best.cost == pytest.approx(1 / 1.5625, abs=1e-7)
    with pytest.raises(ValueError, match="with a When or a clock"):
        hx.optimize(system, {"y": 0.0, "n": 0}, **problem, search=hx.Search(segments=2))


@jax.custom_vjp
def opaque(u):
    return 2 * u


opaque.defvjp(lambda u: (2 * u, None), lambda _, cotangent: (2 * cotangent,))


class Bias(eqx.Module):
    parts: jax.Array

    def __call__(self, t, x):
        return jnp.mean(self.parts, keepdims=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("field", "variables"),
    [
        (lambda t, x, u, p: opaque(u), {"controls": np.zeros((3, 1))}),
        (lambda t, x, u, p: 2 * u, {"policy": Bias(np.zeros(1000))}),
    ],
    ids=["custom_vjp", "many variables"],
)
def test_problems_without_a_forward_jacobian(field, variables):
    costs = {"running_cost": effort, "terminal_constraint": lambda x, p: x - 1}
    best = hx.optimize(field, [0.0], t1=1.0, h=0.1, **costs, **variables)
    assert best.ok and best.cost == pytest.approx(0.25, abs=1e-6)


@pytest.mark.slow
def test_a_mechanism_keeps_its_friction():
    floor = hx.Contact(lambda t, q, p: q[1], slip=lambda t, q, v, p: v[0], friction=0.5)
    block = hx.MechanicalSystem(
        lambda q, v, p: jnp.sum(v**2) / 2 - 2 * q[1],
        [floor],
        force=lambda t, q, v, u, p: jnp.array([u[0], 0]),
    )
    best = hx.optimize(
        block,
        np.zeros(4),
        t1=2.0,
        h=0.05,
        controls=np.zeros((10, 1)),
        running_cost=effort,
        terminal_constraint=lambda x, p: x[::2] - jnp.array([1.0, 0.0]),
    )
    assert best.ok and best.cost == pytest.approx(2 + 1.5 / 0.99, abs=1e-5)
    assert best.history.eps[0] > 0
