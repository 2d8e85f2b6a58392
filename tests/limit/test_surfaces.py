"""Several surfaces at once."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from support.runs import JUMP, RELEASE, REST, SLIDE, Derived, close, differences, final, kinds

import hybrax as hx


@pytest.mark.slow
def test_three_masses():
    model = hx.models.three_masses()

    def run(x0):
        return Derived(model.system, x0, 10.0, 0.005, model.params)

    end = [0.1792634346, 0.2270226214, -0.7912021601, 0, -0.2649091316, 1.2393923284]
    nominal = run(model.x0)
    close(nominal.x, end, 1e-7)
    assert nominal.sol.signs[-1].tolist() == [0, -1, 1]
    close(nominal.dx_dx0, differences(lambda x0: run(x0).x, model.x0), 1e-7)


# (x, y)' = A s + b + c t, and z' = 1 + s₁.
PLANAR = hx.SwitchedSystem(
    lambda t, x, u, p, s: jnp.append(
        jnp.sum(p[:, :2] * s[None], 1) + p[:, 2] + p[:, 3] * t, 1 + s[0]
    ),
    lambda t, x, p: x[:2],
)


def planar(A, x0, t1, b=(0, 0), c=(0, 0), h=0.07):
    return Derived(PLANAR, x0, t1, h, np.column_stack([A, b, c]).astype(float))


@pytest.mark.slow
def test_two_surfaces_at_once():
    run = planar([[-2, 1], [-1, -2]], [1, 1, 0], 2.0)
    assert run.kinds == [SLIDE, SLIDE] and run.sol.events.edges[:2].tolist() == [1, 0]
    close([*run.ts, *run.x], [1 / 3, 0.6, 0, 0, 2.6], 1e-12)
    close(run.dx_dx0, [[0, 0, 0], [0, 0, 0], [0.4, 0.2, 1]], 1e-12)


@pytest.mark.slow
def test_two_surfaces_written_as_four_modes():
    signs = list(itertools.product([1, -1], repeat=2))
    modes = {
        str(s): lambda t, x, u, p, s=s: jnp.array([-2.0 * s[0] + s[1], -s[0] - 2 * s[1], 1 + s[0]])
        for s in signs
    }
    edges = [
        hx.Edge(str(s), str(flipped), lambda t, x, p, s=s, i=i: -s[i] * x[i])
        for s in signs
        for i, flipped in enumerate([(-s[0], s[1]), (s[0], -s[1])])
    ]
    run = Derived(hx.HybridSystem(modes, edges), [1, 1, 0], 2.0, 0.07)
    close(run.x, [0, 0, 2.6], 1e-12)
    close(run.dx_dx0[2], [0.4, 0.2, 1], 1e-12)


@pytest.mark.parametrize("turn", [2, 10])
def test_a_spiral_into_a_corner_ends_on_both_surfaces(turn):
    A = np.array([[-1, turn], [-turn, -1]])
    run = planar(A, [1, 0.5, 0], 30.0)
    assert run.sol.signs[-1].tolist() == [0, 0]
    # z − t − (A⁻¹ (x, y))₁ is constant.
    row = -np.linalg.inv(A)[0]
    close(run.x, [0, 0, 30 + row @ [1, 0.5]], 1e-11)
    close(run.dx_dx0, [[0, 0, 0], [0, 0, 0], [*row, 1]], 1e-9)


def test_surfaces_are_left_one_by_one():
    run = planar(-np.eye(2), [0, 0, 0], 3.0, c=(1, -0.5))
    close(run.ts[np.equal(run.kinds, RELEASE)], [1, 2], 1e-12)
    close(run.x[:2], [2, -0.25], 1e-12)


def test_random_corners_agree_with_time_stepping():
    """The reference is implicit Euler, of first order, with signs from projected Gauss–Seidel."""
    rng, h = np.random.default_rng(3), 2e-4
    skew, root = rng.normal(size=(2, 20, 2, 2))
    A = -(root @ root.mT + np.eye(2) + (skew - skew.mT) / 3)
    b, c, x0 = rng.normal(size=(3, 20, 2)) * np.array([2, 2, 0.3])[:, None, None]
    x0[::2] = 0
    x, s = x0.copy(), np.zeros((20, 2))
    for t in (np.arange(10_000) + 0.5) * h:
        before = s + 1
        while np.abs(s - before).max() > 1e-5:
            before = s.copy()
            for i in range(2):
                ahead = x[:, i] / h + np.sum(A[:, i] * s, 1) + b[:, i] + c[:, i] * t
                s[:, i] = np.clip(s[:, i] - ahead / A[:, i, i], -1, 1)
        x += h * ((A @ s[..., None])[..., 0] + b + c * t)
    for k in range(20):
        close(planar(A[k], [*x0[k], 0], 2.0, b[k], c[k]).x[:2], x[k], 3 * h)


def test_redundant_surfaces_give_the_physical_motion():
    """One block on two rough patches, which together hold it until t = 2."""
    system = hx.SwitchedSystem(
        lambda t, x, u, p, s: p * t - 0.5 * s[:1] - 1.5 * s[1:],
        lambda t, x, p: jnp.append(x, 3 * x),
    )
    for push, x0 in itertools.product([1.0, -1.0], [0.3, 0.0, -0.3]):
        close(final(system, [x0], 1.9, 0.07, push).xs[-1], 0, 1e-12)
        close(final(system, [x0], 3.0, 0.07, push).xs[-1], push / 2, 1e-10)


@pytest.mark.slow
def test_a_field_that_is_not_affine_slides_by_equivalent_control():
    system = hx.SwitchedSystem(
        lambda t, x, u, p, s: jnp.array([p + t / 2 - s[0] ** 3, s[0]]), lambda t, x, p: x[0]
    )
    run = Derived(system, [0, 0], 2.0, 0.005, 0.125)
    assert run.kinds[-2:] == [SLIDE, RELEASE]
    # s = (p + t / 2)^⅓ until that reaches one at t = 1.75.
    close(run.x, [0.25**2 / 4, 1.5 * (1 - 1 / 16) + 0.25], 1e-9)
    close(run.dx_dp, [0.25, 1], 1e-8)


@pytest.mark.slow
def test_the_twisting_controller_comes_to_rest():
    """Levant's second-order sliding mode, against a disturbance that it can and cannot hold."""
    system = hx.SwitchedSystem(
        lambda t, x, u, p, s: jnp.array([x[1], p * t - 2 * s[0] - s[1]]), lambda t, x, p: x
    )
    sol = final(system, [1.0, 0.0], 10.0, 0.01, 0.05)
    assert sol.ok and sol.on_guard[-1]
    close(sol.xs[-1], 0, 1e-12)
    close(final(system, [1.0, 0.0], 62.0, 0.01, 0.05).xs[-1], [0.4 / 6, 0.1], 1e-8)


@pytest.mark.slow
def test_the_super_twisting_controller_comes_to_rest():
    """Its field has a square root on the surface x₁ + p x₃ = 0, where x₂ = p x₃."""

    def surface(t, x, p):
        return x[0] + p * x[2]

    def field(t, x, u, p, s):
        root = jnp.sqrt(abs(surface(t, x, p)))
        return jnp.array([x[1] - 1.5 * root * s[0], jnp.sin(t) / 2 - 1.1 * s[0], -x[2]])

    system = hx.SwitchedSystem(field, surface)
    for p in (0.0, 0.3):
        sol = final(system, [1.0, 0.0, 1.0], 6.0, 0.001, p)
        assert sol.ok and kinds(sol)[-1] == REST and sol.events.count < 30, sol
        close(sol.xs[-1], np.exp(-6) * np.array([-p, p, 1]), 1e-7)


def wall(i):
    def normal(t, p):
        return jnp.array([jnp.sin(p["angles"][i]), jnp.cos(p["angles"][i])])

    def guard(t, x, p):
        return p["rise"][i] * t - jnp.sum(normal(t, p) * x[:2])

    def reset(t, x, p):
        approach = p["rise"][i] - jnp.sum(normal(t, p) * x[2:])
        return x.at[2:].add((1 + p["c"]) * approach * normal(t, p))

    return hx.Edge("air", "air", guard, reset, name=f"wall {i}")


BOWL = hx.HybridSystem(
    {"air": lambda t, x, u, p: jnp.array([x[2], x[3], p["wind"] * t, -1])},
    [wall(i) for i in range(3)],
)


def bowl(degrees, c, wind=0.0, rise=(0, 0, 0)):
    return {"angles": np.radians(degrees), "c": c, "wind": wind, "rise": np.array(rise, float)}


@pytest.mark.slow
@pytest.mark.parametrize("c", [0.5, 0.0])
@pytest.mark.parametrize("degrees", [(45, -45, 45), (70, -60, 0), (20, -30, 10), (0, 45, -45)])
def test_a_ball_settles_in_a_corner(degrees, c):
    """The first is a V with one wall given twice. Three walls at a point are redundant."""
    sol = final(BOWL, [0.3, 1.0, 0.0, 0.0], 60.0, 0.01, bowl(degrees, c))
    assert sol.ok and sol.on_guard[-1], sol.message
    close(sol.xs[-1], 0, 1e-9)
    later = final(BOWL, [0.3, 1.0, 0.0, 0.0], 90.0, 0.01, bowl(degrees, c))
    assert later.events.count == sol.events.count


VEE = hx.HybridSystem(BOWL.modes, BOWL.edges[:2])


@pytest.mark.slow
def test_a_ball_in_a_v_rests_on_both_walls_and_is_blown_out():
    sol = final(VEE, [0.3, 1, 0, 0], 12.0, 0.01, bowl((45, -45), 0.5))
    held = np.equal(kinds(sol), REST).astype(int) - np.equal(kinds(sol), RELEASE)
    assert sol.ok and np.bincount(sol.events.edges[: len(held)], held).tolist() == [1, 1]
    close(sol.xs[-1], 0, 1e-9)
    # From t = 20 the wind drives it up the wall y = x, with x'' = (t / 20 − 1) / 2.
    sol = final(VEE, [0.3, 1, 0, 0], 22.0, 0.01, bowl((45, -45), 0.5, wind=0.05))
    close(sol.xs[-1], [1 / 30, 1 / 30, 0.05, 0.05], 1e-9)


@pytest.mark.slow
def test_a_ball_at_rest_in_a_v_has_forgotten_its_start():
    close(Derived(VEE, [0.3, 1, 0, 0], 12.0, 0.01, bowl((45, -45), 0.5)).dx_dx0, 0, 1e-9)


@pytest.mark.slow
def test_conflicting_walls_are_named():
    sol = final(BOWL, [0.0, 0.0, 0.0, 0.0], 1.0, 0.01, bowl((0, 180, 0), 0.5, rise=(0, 0.1, -1)))
    assert not sol.ok and "wall 0" in sol.message and "wall 1" in sol.message


def collide(i):
    def reset(t, x, p):
        impulse = (1 + p["c"]) / 2 * (x[2 + i] - x[3 + i])
        return x.at[2 + i].add(-impulse).at[3 + i].add(impulse)

    return hx.Edge("air", "air", lambda t, x, p: x[i - 1] + 1 - x[i], reset)


STACK = hx.HybridSystem(
    {"air": lambda t, x, u, p: jnp.concatenate([x[3:], jnp.array([-1, -1, p["lift"] * t - 1])])},
    [
        collide(2),
        collide(1),
        hx.Edge("air", "air", lambda t, x, p: -x[0], lambda t, x, p: x.at[3].multiply(-p["c"])),
    ],
)


@pytest.mark.slow
@pytest.mark.parametrize("c", [0.0, 0.3, 0.7])
def test_a_stack_comes_to_rest_and_its_top_is_lifted(c):
    x0, p = [0.1, 1.3, 2.6, 0, 0, 0], {"c": c, "lift": 0.025}
    sol = final(STACK, x0, 39.0, 0.01, p)
    assert sol.ok and JUMP in kinds(sol), sol.message
    close(sol.xs[-1], [0, 1, 2, 0, 0, 0], 1e-9)
    close(final(STACK, x0, 42.0, 0.01, p).xs[-1], [0, 1, 2 + 1 / 30, 0, 0, 0.05], 1e-9)
