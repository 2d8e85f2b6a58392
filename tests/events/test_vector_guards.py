"""Guards that stand for many edges."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import discs
from support.runs import REST, SLIDE, close, times

import hybrax as hx


@pytest.mark.parametrize("seed", range(3))
def test_twenty_discs_agree_with_an_exact_code(seed, system=discs.box(20)):  # noqa: B008
    x0 = discs.start(20, seed)
    sol, (last, ts) = hx.simulate(system, x0, t1=0.6, h=0.05), discs.exact(x0, 0.6)
    assert len(ts) > 30
    close(times(sol), ts, 1e-9)
    close([sol.xs[name][-1] for name in "qv"], [last[name] for name in "qv"], 1e-7)
    close(np.sum(sol.xs["v"] ** 2, (1, 2)), np.sum(x0["v"] ** 2), 1e-12)


BALLS = hx.HybridSystem(
    {"air": lambda t, x, u, p: (x[1], -jnp.ones_like(x[1]))},
    [hx.Edge("air", "air", lambda t, x, p: -x[0], lambda t, x, p, i: (x[0], x[1].at[i].mul(-p)))],
)


def ball(height, c, t):
    """The height of a dropped ball that is not yet at rest."""
    last = speed = (2 * height) ** 0.5
    if t < last:
        return height - t**2 / 2
    while last + 2 * c * speed < t:
        speed *= c
        last += 2 * speed
    return c * speed * (t - last) - (t - last) ** 2 / 2


def dropped(heights, c, t1):
    return hx.simulate(BALLS, (heights, 0 * heights), t1=t1, h=0.05, params=c, max_events=2000)


@pytest.mark.slow
def test_of_many_balls_some_rest_while_others_bounce():
    heights = np.linspace(1, 3, 40)
    heights[[3, 17, 39]] = 0.01, 0.02, 0.02
    sol = dropped(heights, 0.5, 3.0)
    close(sol.xs[0][-1], [0 if h < 1 else ball(h, 0.5, 3.0) for h in heights], 1e-12)
    assert sorted(sol.events.index[sol.events.kinds == REST].tolist()) == [3, 17, 39]


def test_more_simultaneous_events_than_a_working_set_holds_fire_in_order():
    sol = dropped(np.full(40, 1.0), 0.5, 3.0)
    assert sol.events.index[: sol.events.count].tolist() == [*range(40)] * 2
    close(sol.xs[0][-1], ball(1.0, 0.5, 3.0), 1e-12)


@pytest.mark.slow
def test_more_resting_guards_than_a_working_set_holds_with_a_gradient():
    heights = np.append(np.linspace(0.01, 0.2, 30), np.linspace(1, 3, 10))
    exact = jax.value_and_grad(lambda c: sum(ball(h, c, 3.0) for h in heights[30:]))(0.5)
    close(dropped(heights, 0.5, 3.0).xs[0][-1].sum(), exact[0], 1e-12)
    total = jax.jit(jax.value_and_grad(lambda c: dropped(heights, c, 3.0).xs[0][-1].sum()))
    close(total(0.5), exact, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 20])
def test_two_guards_of_one_edge_send_the_state_to_each_other(count):
    """Rimless wheels, of which the first rocks to rest and the others roll."""
    alpha, slope = np.pi / 8, 0.08

    def strike(t, x, p, i):
        angle = jnp.where(i < count, slope - alpha, slope + alpha)
        return x[0].at[i % count].set(angle), x[1].at[i % count].mul(np.cos(2 * alpha))

    def spokes(t, x, p):
        return jnp.concatenate([x[0] - slope - alpha, slope - alpha - x[0]])

    fields = {"roll": lambda t, x, u, p: (x[1], 9.81 * jnp.sin(x[0]))}
    system = hx.HybridSystem(fields, [hx.Edge("roll", "roll", spokes, strike)])
    x0 = np.full(count, slope - alpha), np.append(0.5, np.full(count - 1, 1.0954628396))
    sol = hx.simulate(system, x0, t1=1.5, h=0.01, max_events=1000)
    close(sol.events.ts[sol.events.kinds == REST], [1.02084035], 1e-4)
    close(sol.xs[1][-1, 0], 0, 1e-12)
    close(sol.events.ts[sol.events.index == 1], [1.0345498114], 1e-7)


@pytest.mark.slow
def test_many_latches_slide():
    """x' = 0.5 − s, where s latches the sign of x."""
    n = 15

    def guards(t, x, p):
        return jnp.concatenate([x["x"], -x["x"]])

    def latch(t, x, p, i):
        return x | {"s": x["s"].at[i % n].set(jnp.where(i < n, 1.0, -1.0))}

    def other(t, x, p):
        return jnp.concatenate([x["s"] < 0, x["s"] > 0])

    fields = {"on": lambda t, x, u, p: {"x": 0.5 - x["s"], "s": None}}
    system = hx.HybridSystem(fields, [hx.Edge("on", "on", guards, latch, enabled=other)])
    x0 = np.linspace(0.1, 2.9, n)
    sol = hx.simulate(system, {"x": x0, "s": np.ones(n)}, t1=2.0, h=0.1)
    close(sol.xs["x"][-1], np.maximum(x0 - 1, 0), 1e-12)
    close(sol.events.ts[sol.events.kinds == SLIDE], 2 * x0[:5], 1e-12)


@pytest.mark.parametrize("count", [2, pytest.param(12, marks=pytest.mark.slow)])
def test_the_relaxation_of_a_vector_of_guards_is_that_of_each(count):
    heights = np.linspace(1, 2, count)
    run = {"t1": 3.0, "h": 1e-3, "save": "final"}
    sol = hx.simulate(hx.relax(BALLS, 0.01), (heights, 0 * heights), params=0.5, **run)
    close(sol.xs[0][-1], [ball(h, 0.5, 3.0) for h in heights], 0.03)
    assert sol.events.index[:2].tolist() == [0, 1]


def run(*args, **kwargs):
    system = hx.HybridSystem({"a": lambda t, x, u, p: x}, [hx.Edge("a", "a", *args, **kwargs)])
    return hx.simulate(system, [1.0, 2.0], t1=1.0)


def test_bad_edges_are_refused():
    with pytest.raises(TypeError, match=r"reset .* must take the arguments \(t, x, p, i\)"):
        run(lambda t, x, p: x, lambda t, x, p: x)
    with pytest.raises(TypeError, match=r"reset .* must take the arguments \(t, x, p, i\)"):
        run(hx.At([0.5]), lambda t, x, p: x)
    with pytest.raises(TypeError, match=r"reset .* must take the arguments \(t, x, p\)"):
        run(hx.When(lambda t, x, p: t > 1), lambda t, x, p, i: x)
    with pytest.raises(TypeError, match=r"write When\(condition\)"):
        run(lambda t, x, p: t > 1)
    with pytest.raises(ValueError, match="condition of edge 'a->a' must return one boolean"):
        run(hx.When(lambda t, x, p: t - 1))
    with pytest.raises(ValueError, match="or one for each of its 2 guards"):
        run(lambda t, x, p: x, enabled=lambda t, x, p: jnp.ones(3) > 0)


def test_thousands_of_separate_edges_are_refused():
    edges = [hx.Edge("a", "a", lambda t, x, p: x[0])] * 3000
    with pytest.raises(ValueError, match="3000 edges.* at most 1000.* returns a vector"):
        hx.simulate(hx.HybridSystem({"a": lambda t, x, u, p: x}, edges), [1.0], t1=1.0)
