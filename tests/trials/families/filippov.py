"""Fields that jump across a surface: random ones, and those with a singular place."""

import jax
import jax.numpy as jnp
import numpy as np

import hybrax as hx

from ..judging import Status, against, final_state
from ..oracles import arcs, filippov
from ..registry import family


def random_field(t, x, u, p):
    side = jnp.where(p["normal"] @ x + p["bend"] * (x @ x) / 2 > 0, 1.0, -1.0)
    drive = p["drive"] * jnp.sin(p["frequency"] * t)
    return (p["A"] + side * p["B"]) @ x + side * p["jump"] + drive


def draw_random(rng):
    """The jump points towards the surface and the drive pulls away, so most slide and leave."""
    normal, spin = rng.normal(size=3), rng.normal(size=(3, 3))
    normal /= np.linalg.norm(normal)
    return {
        "A": (spin - spin.T) / 2 - 0.3 * np.eye(3) + 0.15 * rng.normal(size=(3, 3)),
        "B": 0.15 * rng.normal(size=(3, 3)),
        "jump": 0.3 * rng.normal(size=3) - rng.uniform(0.3, 1) * normal,
        "drive": rng.normal(size=3),
        "frequency": rng.uniform(1, 3),
        "normal": normal,
        "bend": rng.uniform(-0.2, 0.2),
        "x0": rng.normal(size=3),
        "t1": rng.uniform(3, 6),
    }


family(
    "filippov/random",
    draw_random,
    against(filippov.random_system, lambda p: final_state(random_field, p["x0"], p)),
)


def fuller(t, x, u, p):
    return jnp.array([x[1], -jnp.sign(x[0] + p["k"] * x[1] * jnp.abs(x[1])), x[0] ** 2])


family(
    "singular/fuller",
    lambda rng: {"k": rng.uniform(0.28, 0.48), "x0": rng.uniform(0.3, 1), "t1": 6.0},
    against(arcs.fuller, lambda p: final_state(fuller, jnp.zeros(3).at[0].set(p["x0"]), p)),
    first={"k": 0.3, "x0": 1.0},
    small=10,
    full=100,
)

COLLAPSE = hx.HybridSystem(
    {"flow": lambda t, r, u, p: -p["k"] / r}, [hx.Edge("flow", None, lambda t, r, p: -r[0])]
)


def time_of_collapse(p):
    t1 = p["r0"] ** 2 / p["k"]
    sol = hx.simulate(COLLAPSE, p["r0"][None], t1=t1, params=p, save="final", throw=False)
    return sol.ts[-1:], Status.of(sol)


family(
    "singular/collapse",
    lambda rng: {"k": rng.uniform(0.1, 2), "r0": rng.uniform(0.5, 2)},
    against(arcs.collapse, time_of_collapse),
    first={"k": 0.37, "r0": 1.0},
    small=10,
    full=100,
)


def under_roof(t, x, p):
    return -x[1] - p["slope"] * jnp.abs(x[0])


def land(t, x, p):
    normal = jax.grad(under_roof, 1)(t, x, p)[:2]
    return x.at[2:].add(-normal * (normal @ x[2:]) / (normal @ normal))


ROOF = hx.HybridSystem(
    {"air": lambda t, x, u, p: jnp.array([x[2], x[3], 0, -p["g"]])},
    [hx.Edge("air", "air", under_roof, land)],
)


def over_the_ridge(p):
    along = jnp.array([1, p["slope"]])
    return final_state(ROOF, jnp.concatenate([-p["distance"] * along, p["speed"] * along]), p)


def draw_roof(rng):
    slope, speed, distance = rng.uniform(0.3, 0.5), rng.uniform(5, 6), rng.uniform(0.8, 1)
    return {"slope": slope, "speed": speed, "distance": distance, "g": 9.8, "t1": 0.5}


family(
    "singular/ridge",
    draw_roof,
    against(arcs.roof, over_the_ridge),
    first={"slope": 0.3, "speed": 5.0, "distance": 1.0},
    small=10,
    full=100,
)
