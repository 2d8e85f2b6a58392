"""The paper's lemmas on equivalent flows, on random affine systems."""

import jax.numpy as jnp
import numpy as np
import pytest

import hybrax as hx
from hybrax._relaxed.transition import sine

EPS = 0.1


def first(t, x, u, p):
    return p[0] @ x + u


def second(t, x, u, p):
    return p[1] @ x - u


def paper_phi(a):
    return 0.5 + 0.5 * np.sin(np.pi * np.clip(a, 0, 1) - np.pi / 2)


class Pair:
    """Two modes, joined by an edge with a random affine reset and by its partner."""

    def __init__(self, seed):
        random = self.random = np.random.default_rng(seed)
        self.A, self.b = 2 * np.eye(3) + random.normal(size=(3, 3)) / 2, random.normal(size=3)
        self.p, self.u = random.normal(size=(2, 3, 3)), random.normal(size=3)
        normal, inverse = random.normal(size=3), np.linalg.inv(self.A)
        self.g, self.offset = normal / np.linalg.norm(normal), random.normal()
        image = random.choice([-1, 1]) * inverse.T @ self.g
        self.h = image / np.linalg.norm(image)
        level = self.h @ (self.A @ self.g * self.offset + self.b)
        # Neither guard has a unit gradient.
        edges = [
            hx.Edge("a", "b", hx.Plane(3 * self.g, 3 * self.offset), hx.Affine(self.A, self.b)),
            hx.Edge(
                "b", "a", hx.Plane(self.h / 5, level / 5), hx.Affine(inverse, -inverse @ self.b)
            ),
        ]
        self.relaxed = hx.relax(hx.HybridSystem({"a": first, "b": second}, edges), EPS)
        self.A_bar = self.A - np.outer(self.A @ self.g + self.h, self.g)

    def at(self, depth):
        """A point at `depth` beyond the guard, and its image under R̄^ε."""
        x = self.random.normal(size=3)
        foot = x - self.g * (self.g @ x - self.offset)
        return foot + depth * self.g, self.A @ foot + self.b - self.h * (depth - EPS)

    def field(self, x, mode):
        return np.asarray(self.relaxed.field(0.0, x, self.u, self.p, mode=mode))


@pytest.mark.parametrize("seed", range(8))
def test_the_field_is_the_papers_blend_before_in_and_beyond_the_strip(seed):
    pair = Pair(seed)
    for share in (-0.5, 0.2, 0.7, 3.0):
        x, y = pair.at(share * EPS)
        pulled = np.linalg.solve(pair.A_bar, second(0, y, pair.u, pair.p))
        blend = (1 - paper_phi(share)) * first(0, x, pair.u, pair.p) + paper_phi(share) * pulled
        np.testing.assert_allclose(pair.field(x, "a"), blend, atol=1e-10)


@pytest.mark.parametrize("seed", range(8))
def test_partner_edges_have_equivalent_flows_in_their_strips(seed):
    pair = Pair(seed)
    x, y = pair.at(pair.random.uniform(0, EPS))
    np.testing.assert_allclose(pair.A_bar @ pair.field(x, "a"), pair.field(y, "b"), atol=1e-10)


@pytest.mark.parametrize("stated", ["arrival", "domain"])
def test_a_one_way_edge_takes_its_arrival_from_the_user_or_from_a_face(stated):
    # The guard x = 1 lands on y = 0, the floor of the target.
    turn = hx.Affine([[0, 2], [0, 0]])
    arrival, floor = [0, -4], {"b": hx.Polytope([[1, 0], [0, -3]], [9, 0])}
    edge = hx.Edge(
        "a", "b", hx.Plane([1, 0], 1), turn, arrival=arrival if stated == "arrival" else None
    )
    modes = {
        "a": lambda t, x, u, p: jnp.array([1.0, 0]),
        "b": lambda t, x, u, p: jnp.array([6.0, 5]),
    }
    system = hx.HybridSystem(modes, [edge], domains=floor if stated == "domain" else None)
    np.testing.assert_allclose(hx.relax(system, EPS).field(0, [1 + EPS / 2, 1]), [3, 1.5])


def test_the_polynomial_is_the_sine_to_rounding():
    a = np.linspace(0, 1, 1001)
    np.testing.assert_allclose(sine(a), paper_phi(a), rtol=0, atol=5e-16)
