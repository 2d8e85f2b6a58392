"""What the search makes of a function, without running it: its jumps, its kinks and its notes."""

import importlib
import inspect
import itertools

import jax
import jax.extend
import jax.numpy as jnp
import jax.scipy.stats
import numpy as np
import pytest
from jax import lax
from support.runs import close

import hybrax as hx
from hybrax._model.switches import library
from hybrax._model.switches.bounds import bounds
from hybrax._model.switches.graph import STATE
from hybrax._model.switches.lifted import Lifted, Switching
from hybrax._model.switches.search import search
from hybrax._model.traced import Traced

KNOTS, HEIGHTS = np.array([-0.2, 0.25, 0.9]), np.array([1.0, -0.5, 2.0])


def graph(g):
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return Traced(g, jax.ShapeDtypeStruct((), float)).graph((STATE,))


JUMPS = {
    "wrapped angle": lambda s: jnp.arctan2(jnp.sin(3 * s), jnp.cos(3 * s)),
    "complex log": lambda s: jnp.log(jnp.exp(3j * s)).imag,
    "ends of a table": lambda s: jnp.interp(s, KNOTS, HEIGHTS, left=0.0, right=0.0),
    "step of a table": lambda s: jnp.interp(s, KNOTS[[0, 1, 1]], HEIGHTS),
    "slope of a table": jax.grad(lambda s: jnp.interp(s, KNOTS, HEIGHTS)),
    "slope of relu": jax.grad(jax.nn.relu),
    "slope of leaky_relu": jax.jacfwd(jax.nn.leaky_relu),
    "slope of hard_tanh": jax.grad(jax.nn.hard_tanh),
    "slope of maximum": jax.grad(lambda s: jnp.maximum(0.2, s) * s),
    "slope of clip": jax.grad(lambda s: jnp.clip(s, -0.5, 0.5)),
    "uniform": jax.scipy.stats.uniform.pdf,
    "exponential": jax.scipy.stats.expon.pdf,
    "nearest sample": lambda s: jax.scipy.ndimage.map_coordinates(HEIGHTS, [s + 1], order=0),
    "bernoulli": lambda s: jax.random.bernoulli(jax.random.key(0), s) * 1.0,
    "over abs": lambda s: -3 * s / jnp.abs(s),
    "abs over": lambda s: jnp.abs(2 * (s - 1)) / (s - 1) * s,
    "over a root": lambda s: s * (2 / jnp.sqrt(s**2)),
    "over a norm": lambda s: (s[None] / jnp.linalg.norm(s[None]))[0],
    "times rsqrt": lambda s: -s * lax.rsqrt(s * s),
    "cube over abs": lambda s: -(s**3) / jnp.abs(-s),
    "relu over": lambda s: jax.nn.relu(s) / s,
}


@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_is_located_and_the_function_is_smooth_on_each_side(name):
    sites, notes, _ = search(own := graph(JUMPS[name]))
    assert any(site.jump for site in sites) and not notes
    lifted, grid = Lifted(Switching(own, sites), ()), np.linspace(-1.5, 1.5, 3000)
    zeros = jnp.zeros(lifted.count)

    def both(s, behind):
        sides = lifted.refreshed(zeros.astype(jnp.int32), zeros, behind)
        return lifted(sides, s), JUMPS[name](s)

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        run = jax.jit(jax.vmap(both))
        (here, written), (beyond, _) = run(grid, grid), run(grid + 1e-3, grid)
    close(here, written, 1e-12)
    assert np.abs(beyond - here).max() < 0.02  # Held on its side, it does not jump.


@pytest.mark.parametrize(
    "g",
    [
        jax.nn.elu,
        jax.nn.hard_tanh,
        lambda s: jnp.interp(s, KNOTS, HEIGHTS),
        lambda s: jnp.linalg.norm(s[None]),
        jax.scipy.stats.laplace.pdf,
    ],
)
def test_a_kink_is_no_jump(g):
    sites, notes, _ = search(graph(g))
    assert sites and not any(site.jump for site in sites) and not notes


@pytest.mark.parametrize(
    "g",
    [
        jax.scipy.stats.norm.cdf,
        jax.scipy.special.log_ndtr,
        jax.grad(jax.scipy.special.log_ndtr),
        jax.grad(jax.nn.softplus),
        lambda s: jnp.logaddexp(s, 1.0),
        lambda s: jax.scipy.linalg.expm(s * jnp.ones((2, 2)))[0, 0],
        lambda s: lax.fori_loop(0, 500, lambda _, y: jnp.linalg.solve(2 * jnp.eye(1), y), s[None])[
            0
        ],
        lambda s: jnp.nan_to_num(s) + s.astype(jnp.float32),
        lambda s: s * jax.random.normal(jax.random.key(0)),
        lambda s: s / jnp.linalg.norm(jnp.array([s, 1.0])),
    ],
)
def test_smooth_code_has_nothing(g):
    assert search(graph(g)) == ([], [], [])


unseen = jax.extend.core.Primitive("unseen")
unseen.def_abstract_eval(lambda x: x)


@pytest.mark.parametrize(
    ("g", "text"),
    [
        (lambda s: unseen.bind(s), "the operation unseen"),
        (lambda s: lax.cond(s > 0, lambda: unseen.bind(s), lambda: s), "the operation unseen"),
        (lambda s: jnp.sqrt(jnp.exp(1j * s)).real, "the operation complex sqrt"),
        (lambda s: s.astype(jnp.float16), "a rounding"),
        (lambda s: jnp.where(jnp.abs(s) > 0, 1, 1.5), "an equality"),
        (lambda s: jnp.where(0 >= s**2, 1, 1.5), "an equality"),
        (lambda s: jnp.where((s > 0) | (s < 0), 1, 1.5), "an equality"),
        (lambda s: jnp.where(jnp.sign(s) == 0, 1, 1.5), "an equality"),
        (lambda s: jnp.sum(jax.nn.relu(s - jnp.arange(300.0))), "one of 300 kinks"),
        (jax.grad(lambda s: (s % 2.0) ** 2), "an equality"),
    ],
)
def test_the_rest_is_noted_at_the_users_line(g, text):
    (note, *_) = search(graph(g)).notes
    assert note.what.startswith(text) and note.line.startswith("test_search.py:")


def test_a_function_is_not_smooth_for_its_name_or_its_file():
    names = {"jnp": jnp}
    file = jax.scipy.special.ndtr.__code__.co_filename
    exec(compile("def ndtr(s):\n  return jnp.sign(s)", file, "exec"), names)
    assert search(graph(names["ndtr"])).sites and search(graph(jax.jit(names["ndtr"]))).sites


def test_no_listed_function_is_known_by_a_wrapper_that_others_share():
    for path, names in itertools.chain(library._SMOOTH.items(), library._CONTINUOUS.items()):
        for name in names.split():
            function = vars(importlib.import_module(f"jax.{path}")).get(name)
            assert function is None or inspect.unwrap(function).__code__.co_name == name


def test_of_many_kinks_those_that_can_make_a_pulse_are_located():
    tents = search(graph(lambda s: jnp.sum(jax.nn.relu(1 - jnp.abs(s - 5 * jnp.arange(17.0))))))
    assert sum(site.size for site in tents.sites) == 34 and not tents.notes and not tents.kinks
    layer = search(graph(lambda s: jnp.sum(jax.nn.relu(jnp.ones((64, 1)) @ s[None] + 1))))
    assert not layer.sites and not layer.notes and len(layer.kinks) == 1


@pytest.mark.parametrize(
    ("g", "expected"),
    [
        (lambda s: -(s % 12.0), (-12, 0)),
        (lambda s: ((s - 3) % 12.0) / 4 - 3, (-3, 0)),
        (lambda s: 0.5 - s % 12.0, (-11.5, 0.5)),
        (lambda s: -2 * jnp.abs(s - jnp.round(s)), (-np.inf, 0)),
        (lambda s: s * jnp.sin(s), (-np.inf, np.inf)),
    ],
)
def test_bounds(g, expected):
    assert bounds(graph(g)) == expected


def test_a_reference_is_refused_by_name():
    rate = jax.new_ref(jnp.array(2.0))
    with pytest.raises(TypeError, match="new_ref.*in params"):
        hx.simulate(lambda t, x, u, p: -rate[...] * x, 1.0, t1=1.0)
