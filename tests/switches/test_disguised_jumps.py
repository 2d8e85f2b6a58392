"""Jumps that are not written as comparisons, and code that only seems to jump."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.integrate import quad
from support.doubts import heard
from support.runs import close

import hybrax as hx

pytestmark = pytest.mark.filterwarnings("error")
slow, ci = pytest.mark.slow, pytest.mark.ci


def end(system, x0, p, t1, **run):
    """The first state at the end, and its derivative in p."""

    def first(p):
        return (hx.simulate(system, x0, t1=t1, params=p, save="final", **run).xs[-1, 0],) * 2

    slope, value = jax.block_until_ready(jax.jacfwd(first, has_aux=True)(p))
    return value, slope


def wrapped(t, x, u, p):
    return jnp.array([jnp.arctan2(x[2], x[1]), -p * x[2], p * x[1]])


@ci
@slow
def test_the_cut_of_arctan2():
    """The angle is p t, wrapped. Each whole turn integrates to zero, and the rest w to w² / 2p."""
    for p in [1.0, *np.random.default_rng(0).uniform(0.1, 6, 30)]:
        w = (4 * p + np.pi) % (2 * np.pi) - np.pi
        expected = w**2 / (2 * p), 4 * w / p - w**2 / (2 * p**2)
        close(end(wrapped, [0.0, 1.0, 0.0], p, 4.0), expected, 1e-5)


def table(t, x, u, p):
    """A step from 1 to 3 at p[0], a ramp to 4 at p[1], and a last step to −1 there."""
    return jnp.interp(t, p[np.array([0, 0, 1, 1])], jnp.array([1.0, 3.0, 4.0, -1.0]))


@ci
@slow
def test_the_steps_of_a_table_in_the_parameters():
    for a, b in np.sort(np.random.default_rng(1).uniform(0.1, 2.9, (20, 2))):
        value, slope = end(table, [0.0], np.array([a, b]), 3.0)
        close([value, *slope], [a + 3.5 * (b - a) - (3 - b), -2.5, 4.5], 1e-7)


@ci
@slow
def test_the_slope_of_a_table():
    def potential(x):
        return jnp.interp(x, jnp.array([-2.0, 0, 2]), jnp.array([2.0, 0, 2]))

    def field(t, x, u, p):
        return jnp.array([x[1], -jax.grad(potential)(x[0])])

    def place(a):
        return hx.simulate(field, jnp.array([a, 0.0]), t1=2.0, save="final").xs[-1, 0]

    close(jax.value_and_grad(place)(0.5), [-0.5, -1], 1e-7)


@pytest.mark.parametrize(
    "friction",
    [
        pytest.param(lambda v, p: p * v / jnp.abs(v), marks=[slow, ci]),
        pytest.param(lambda v, p: p * v / jnp.linalg.norm(v), marks=slow),
        pytest.param(
            lambda v, p: p * jnp.interp(v, np.array([0.0, 0]), np.array([-1.0, 1])), marks=slow
        ),
    ],
)
def test_friction_in_disguise_stops(friction):
    def field(t, v, u, p):
        return -friction(v, p)

    for v0 in (1.0, -0.3, 0.0):
        sol = hx.simulate(field, [v0], t1=2.0, params=0.8)
        close(sol.xs[:, 0], np.sign(v0) * np.maximum(abs(v0) - 0.8 * sol.ts, 0), 1e-9)


@slow
@pytest.mark.parametrize(
    ("field", "x0", "p", "t1", "expected"),
    [
        (
            lambda t, x, u, p: p + jnp.arctan2(jnp.sin(x), jnp.cos(x)),
            *(0.0, 5.0, 1.5),
            # It reaches π at T = ln(1 + π/p), and goes on as 2π − p + (p − π) exp(t − T).
            jax.value_and_grad(lambda p: 2 * np.pi - p + (p - np.pi) * np.e**1.5 / (1 + np.pi / p)),
        ),
        (
            lambda t, x, u, p: 1 + (p - 1) * 2 * jax.scipy.stats.uniform.pdf(x, -1, 2),
            *(0.0, 2.0, 2.0),
            lambda p: (3 - 1 / p, 1 / p**2),
        ),
        (
            lambda t, x, u, p: jnp.where(lax.stop_gradient(x) < 1, p, 1.0),
            *(0.0, 2.0, 2.0),
            lambda p: (3 - 1 / p, 1 / p**2),
        ),
        (
            lambda t, x, u, p: (s := t + p) + lax.stop_gradient(jnp.round(s) - s),
            *(0.0, 0.07, 1.0),
            lambda p: (0.5 + p, 1),
        ),
        (
            lambda t, x, u, p: sum(
                p * jnp.maximum(0, 1 - jnp.abs(t - 3 - 5 * i) / 0.1) for i in range(17)
            ),
            *(0.0, 1.0, 100.0),
            lambda p: (1.7, 1.7),
        ),
    ],
)
def test_against_closed_forms(field, x0, p, t1, expected):
    close(end(field, [x0], p, t1), expected(p), 1e-6)


@ci
@slow
def test_a_branch_that_is_undefined_beyond_its_switch_does_not_graze():
    def field(t, h, u, c):
        return -1 - jnp.where(h > 0, c * h**1.5, 0)

    close(end(field, [1.0], 2.0, 2.0), [-1.37814826, -0.0961728], 1e-7)


@ci
@slow
def test_a_limit_that_is_given_at_the_start():
    def field(t, x, u, p):
        return jnp.where(t > 0, p - 2 * x / t, p / 3)

    close(hx.simulate(field, [0.0], t1=3.0, params=1.0).xs[-1], 1, 1e-9)


@slow
def test_a_branch_that_is_zero_over_zero_where_it_ends():
    """x falls as −(eˣ − 1) / x, to −1 at zero, and then at the rate 2."""

    def field(t, x, u, p):
        return -p * jnp.where(x > 0, jnp.expm1(x) / x, 2.0)

    time = quad(lambda x: x / np.expm1(x), 0, 1)[0]
    close(end(field, [1.0], 1.0, 3.0), [-2 * (3 - time), -6], 1e-5)


@slow
@pytest.mark.parametrize("run", [{}, {"h": 0.01}])
def test_lane_and_emden_with_the_radius_as_a_state(run):
    """Of index 1, whose solution is sin(√p r) / (√p r)."""

    def field(t, x, u, p):
        y, slope, r = x
        return jnp.array([slope, jnp.where(r > 0, -p * y - 2 * slope / r, -p * y / 3), 1])

    exact = jax.value_and_grad(lambda p: jnp.sinc(2 * jnp.sqrt(p) / np.pi))(1.3)
    close(end(field, [1.0, 0.0, 0.0], 1.3, 2.0, **run), exact, 1e-6)


def test_a_magnitude_above_zero_is_an_equality():
    def field(t, v, u, p):
        return t - jnp.where(jnp.abs(v) > 0, 1, 1.5) * jnp.sign(v)

    with pytest.warns(hx.AccuracyWarning, match=r"test_disguised_jumps.py:\d+ has an equality"):
        hx.simulate(hx.relax(field, 0.1), [0.0], t1=0.1, h=0.01)


def counter(guard):
    edge = hx.Edge("run", "run", guard, lambda t, x, p: x + 1, name="dose")
    return hx.HybridSystem({"run": lambda t, x, u, p: -x}, [edge])


@ci
@slow
def test_a_guard_that_is_never_positive_points_to_every():
    with pytest.warns(hx.AccuracyWarning, match=r"'dose'.*Every"):
        hx.simulate(counter(lambda t, x, p: -jnp.mod(t, 12)), [0.0], t1=30.0)


def test_a_norm_in_a_condition_is_no_switch():
    edge = hx.Edge("run", None, hx.When(lambda t, x, p: jnp.linalg.norm(x) < 1))
    sol = hx.simulate(hx.HybridSystem({"run": lambda t, x, u, p: -x}, [edge]), [3.0, 4.0], t1=9.0)
    close(sol.ts[-1], np.log(5), 1e-7)


def test_a_switch_in_a_condition_is_named_at_the_users_line():
    system = counter(hx.When(lambda t, x, p: (jnp.sqrt(x[0]) == 3) & (t > 1)))
    stats = jax.eval_shape(lambda: hx.simulate(system, [1.0], t1=1.0, throw=False)).stats
    line = system.edges[0].guard.condition.__code__.co_firstlineno
    assert stats._unhandled == (f"test_disguised_jumps.py:{line} has an equality of floats",)


def cube_root(a):
    return lax.while_loop(
        lambda y: jnp.abs(y**3 - a) > 1e-12, lambda y: y - (y**3 - a) / (3 * y**2), a
    )


def test_newtons_method_in_a_field_is_smooth():
    value, slope = end(lambda t, x, u, p: p * cube_root(x[0]), [8.0], 1.0, 7.5)
    close([value, slope], [27, 22.5], 1e-6)  # x = (4 + 2 p t / 3)^1.5


def test_a_loop_that_does_not_converge_is_warned_of_in_any_mode():
    def halved(t, x, u, p):
        return lax.while_loop(lambda y: y > 1, lambda y: y / 2, x[0])

    system = hx.HybridSystem(
        {"before": lambda t, x, u, p: 1.0, "loop": halved, "after": lambda t, x, u, p: 1.0},
        [hx.Edge("before", "loop", hx.At(1.0)), hx.Edge("loop", "after", hx.At(2.0))],
    )
    hx.simulate(system, [0.0], t1=0.5, h=0.1)
    with pytest.warns(hx.AccuracyWarning, match=r"t = 1, .*py:\d+ has a switch in a data-dep"):
        hx.simulate(system, [0.0], t1=3.0, h=0.1, save="final")


def test_a_custom_derivative_is_kept_where_its_function_calls_the_host():
    @jax.custom_jvp
    def sine(s):
        return jax.pure_callback(np.sin, s, jnp.clip(s, -5, 5), vmap_method="expand_dims")

    sine.defjvps(lambda change, _, s: change * jnp.cos(s))
    close(end(lambda t, x, u, p: sine(t + p), [0.0], 0.3, 1.0)[1], np.sin(1.3) - np.sin(0.3), 1e-7)


def test_a_relaxed_table_is_in_doubt_only_if_it_has_a_step():
    def field(t, x, u, knots):
        return jnp.interp(x, knots, jnp.array([1.0, 2.0, 1.5]))

    def run(knots):
        return end(hx.relax(field, 1e-3), [0.0], np.array(knots), 1.0, h=0.01)

    run([0.1, 0.4, 0.9])
    with pytest.warns(hx.AccuracyWarning, match="step in a table"):
        run([0.1, 0.4, 0.4])


def test_many_kinks_put_only_a_second_derivative_in_doubt():
    weights = np.random.default_rng(0).normal(size=(40, 2))

    def level(p):
        def field(t, x, u, p):
            return jnp.mean(jax.nn.relu(weights @ jnp.append(x, p)))

        return hx.simulate(field, [1.0], t1=1.0, h=0.1, params=p, save="final").xs[-1, 0]

    jax.jacfwd(level)(0.5)
    with pytest.warns(hx.AccuracyWarning, match=r"second derivative.*test_disguised_jumps.py"):
        jax.jacfwd(jax.jacfwd(level))(0.5)


@pytest.mark.parametrize("options", [{}, {"precision": 1, "suppress": True}])
def test_constants_that_print_alike_stay_apart(options):
    def field(t, x, u, p):
        a, b = np.float64(4e-3 + 1e-9), np.float64(4e-3 + 3e-9)
        drag = [-2e-4 * x[0] * jnp.sqrt(x[0] ** 2 + 1e-30), -4e-4 * x[1] ** 2]
        return jnp.array([*drag, (a * x[3] - b * x[3]) * 1e9, 0, jnp.sin(p)])

    with np.printoptions(**options):
        sol = hx.simulate(field, [100.0, 100, 0, 1, 0], t1=100.0, h=0.25, params=0.8, save="final")
    close(sol.xs[-1], [100 / 3, 20, -200, 1, 100 * np.sin(0.8)], 1e-6)


@slow
def test_a_pulse_at_a_large_time():
    start = 1.7e9

    def pulse(t, x, u, p):
        return jnp.where((t > start + 1) & (t < start + 4), 1.0, 0.0)

    close(hx.simulate(pulse, [0.0], t0=start, t1=start + 10, h=0.5).xs[-1], 3, 1e-4)


def warned(function, *args, **options):
    result, texts = heard(lambda: function(*args, **options))
    return result, any("field jumps" in text for text in texts)


def layer(t, x, u, p):
    return 1.5 + jnp.tanh(p[1] * (x - p[0])) / 2


@pytest.mark.parametrize("run", [{}, {"h": 0.01}])
def test_a_steep_layer_has_its_derivative_or_a_warning(run):
    """Far beyond the layer, x = 2 − p + a constant. Fixed steps resolve only a wide one."""
    random = np.random.default_rng(0)
    steep = [*10 ** random.uniform(1.5, 13, 100)] if not run else [*10 ** random.uniform(5, 13, 50)]
    for k in [25.0, 1e9, *steep]:
        p = np.array([random.uniform(0.4, 0.6), k])
        (_, slope), doubted = warned(end, layer, [0.0], p, 1.0, **run)
        assert doubted or abs(slope[0] + 1) < 1e-4, p
        assert not doubted or k > 1e3, p


def test_the_steps_tell_a_hidden_jump_from_a_hidden_kink():
    @hx.assume_smooth
    def field(t, x, u, p):
        place, jump, kink = p
        return jnp.cos(3 * t) + jnp.where(t > place, jump + kink * (t - place), 0)

    random = np.random.default_rng(0)
    for place, size in zip(
        random.uniform(0.1, 1.9, 100), 10 ** random.uniform(-2, 2, 100), strict=True
    ):
        assert warned(end, field, [0.0], np.array([place, size, 0]), 2.0)[1], (place, size)
        assert not warned(end, field, [0.0], np.array([place, 0, size]), 2.0)[1], (place, size)
    hx.simulate(field, [0.0], t1=2.0, params=np.array([1.0, 1, 0]))  # The motion itself is right.


@slow
def test_a_guard_that_leaps_unseen_puts_the_derivative_in_doubt():
    def stop(guard):
        return hx.HybridSystem({"run": lambda t, x, u, p: 1.0}, [hx.Edge("run", None, guard)])

    def leap(t, x, p):
        return jnp.where(x[0] > p, 1.0, -1.0)

    (value, slope), doubted = warned(end, stop(leap), [0.0], 0.4, 1.0)
    close([value, slope, doubted], [0.4, 1, False], 1e-9)
    assert warned(end, stop(hx.assume_smooth(leap)), [0.0], 0.4, 1.0)[1]


def test_a_stepper_tests_its_loops_too():
    def wrap(t, x, u, p):
        return lax.while_loop(lambda y: y > 1, lambda y: y - 1, x[0])

    converging = hx.stepper(lambda t, x, u, p: cube_root(x[0]), h=0.1)
    assert converging.step(converging.init(8.0)).doubts["switch"] == np.inf
    counting = hx.stepper(wrap, h=0.1)
    with pytest.warns(hx.AccuracyWarning, match="data-dependent loop"):
        counting.step(counting.init(0.5))


@pytest.mark.slow
def test_a_switch_whose_guard_has_no_second_derivative_in_jax():
    """The eigenvalues are 1 ± x, so the field is 1 + |x|, and x passes zero at t = ln 2."""

    def field(t, x, u, p):
        return jnp.max(jnp.linalg.eigvals(jnp.diag(jnp.array([1 + x[0], 1 - x[0]]))).real)

    sol = hx.simulate(field, -1.0, t1=1.0, save="final")
    np.testing.assert_allclose(sol.xs[-1, 0], np.e / 2 - 1, rtol=1e-6)
