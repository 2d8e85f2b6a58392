"""Random contact problems: the search obeys the laws, and the exact solver agrees with it."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.runs import close

from hybrax._limit.contact import forces
from hybrax._limit.contact.complementarity import Problem, search, search_widely
from hybrax._limit.contact.rows import Rows
from hybrax._limit.contact.state import Basis
from hybrax._model.mechanics import Kinematics

BLOCKS, DOF = 5, 6


def drawn(seed, tangents):
    """A plastic impact. It has more rows than speeds, so most solutions are redundant."""
    random = np.random.default_rng(seed)
    root, jacobian = random.normal(size=(DOF, DOF)), random.normal(size=(BLOCKS, 1 + tangents, DOF))
    speeds = jacobian @ random.normal(size=DOF)
    here = Kinematics(np.zeros(BLOCKS), speeds, jacobian, root @ root.T + np.eye(DOF))
    return here, random.uniform(0, 1, BLOCKS)


@jax.jit
def solved(here, friction, guess=None):
    every, headings = (
        jnp.ones(len(friction), bool),
        jnp.zeros_like(here.speeds[:, 1:]).at[:, 0].set(1),
    )
    rows = Rows.of(here, friction, every)
    b = here.speeds / rows.units
    problem = Problem(rows, b, jnp.max(jnp.abs(b)), every, ~every, every)
    outcome = search(problem, Basis(every if guess is None else guess, every, headings, 0 * b))
    equations = forces.Equations(rows, outcome.basis, b)
    if headings.shape[1] == 2:
        equations = equations._replace(turn=outcome.basis.slips, lead=0 * headings)
    solution = forces.solve(equations, DOF, 1, outcome.change)[0]
    return outcome, outcome.basis.forces, forces.forces_of(equations, solution) / rows.units


@pytest.mark.parametrize("tangents", [1, 2])
def test_the_impulses_obey_signorini_and_coulomb(tangents):
    """The search stops once its headings turn by less than 3e-6."""
    for seed in range(300):
        here, friction = drawn(seed, tangents)
        found, impulses, exact = jax.device_get(solved(here, friction))
        change = np.linalg.solve(here.mass, np.einsum("ij,ijk", impulses, here.jacobian))
        after = here.speeds + here.jacobian @ change
        # Both laws say that λ is the projection of λ − w on its own cone.
        z = impulses - after
        size = np.linalg.norm(z[:, 1:], axis=1) + 1e-300
        share = np.minimum(friction * impulses[:, 0] / size, 1)
        assert found.solved, seed
        projected = np.c_[np.maximum(z[:, 0], 0), share[:, None] * z[:, 1:]]
        close(impulses, projected, 1e-5 * np.abs(z).max())
        close(np.einsum("ij,ijk", exact, here.jacobian), here.mass @ change, 1e-5 * np.abs(z).max())


def test_redundant_contacts_get_the_forces_of_least_norm():
    """Five feet of different lever arms carry a plate that falls flat."""
    for seed in range(50):
        random = np.random.default_rng(seed)
        angles = 2 * np.pi * (np.arange(BLOCKS) + random.uniform(-0.1, 0.1, BLOCKS)) / BLOCKS
        arms = random.uniform(0.8, 1.2, (BLOCKS, 1)) * np.c_[np.cos(angles), np.sin(angles)]
        normals = np.c_[np.ones(BLOCKS), arms, np.zeros((BLOCKS, 3))]
        jacobian, fall = np.stack([normals, np.roll(normals, 3, 1)], 1), -np.eye(DOF)[0]
        here = Kinematics(np.zeros(BLOCKS), jacobian @ fall, jacobian, np.eye(DOF))
        impulses = solved(here, np.full(BLOCKS, 0.5))[2]
        close(impulses[:, 0], np.linalg.lstsq(normals.T, -fall)[0], 1e-12)


def outcomes(here, friction):
    """The speeds after each solution of a planar plastic impact, by trying every basis."""
    rows = here.jacobian.reshape(-1, DOF)
    delassus, found = rows @ np.linalg.solve(here.mass, rows.T), []
    for basis in itertools.product(["open", "sticks", -1, 1], repeat=len(friction)):
        matrix, known = np.eye(len(rows)), np.zeros(len(rows))
        for i, own in enumerate(basis):
            held = {"open": [], "sticks": [2 * i, 2 * i + 1]}.get(own, [2 * i])
            matrix[held], known[held] = delassus[held], -here.speeds.ravel()[held]
            if len(held) == 1:
                matrix[2 * i + 1, 2 * i] = own * friction[i]
        impulses = np.linalg.solve(matrix, known)
        normal, tangential = impulses.reshape(-1, 2).T
        rising, slips = (here.speeds.ravel() + delassus @ impulses).reshape(-1, 2).T
        margins = normal, rising, friction * normal - np.abs(tangential), -tangential * slips
        if np.min(margins) > -1e-9:
            found.append(np.r_[rising, slips])
    return np.array(found)


def test_a_contact_that_lifts_off_is_ambiguous_if_it_could_push_and_slip_on():
    doubted = 0
    for seed in range(600):
        random = np.random.default_rng(seed)
        speeds = np.array([[random.uniform(0, 1), random.normal(0, 10)]])
        here = Kinematics(np.zeros(1), speeds, random.normal(size=(1, 2, DOF)), np.eye(DOF))
        friction = random.uniform(1, 6, 1)
        ambiguous = solved(here, friction, np.zeros(1, bool))[0].ambiguous
        slipping = np.abs(outcomes(here, friction)[:, 1]) > 1e-9
        assert ambiguous == (np.sum(slipping) > 1), seed
        doubted += bool(ambiguous)
    assert doubted > 20


@pytest.mark.slow
def test_further_searches_find_most_second_solutions_of_an_impact():
    @jax.jit
    def ambiguous(here, friction, checked):
        every = jnp.ones(len(friction), bool)
        rows = Rows.of(here, friction, every)
        b = here.speeds / rows.units
        problem = Problem(rows, b, jnp.max(jnp.abs(b)), every, ~every, every)
        guess = Basis(b[:, 0] < 0, every, jnp.sign(b[:, 1:]), 0 * b)
        return search_widely(problem, guess, ~every, checked).ambiguous

    doubts = []
    for seed in range(1500):
        random = np.random.default_rng(seed)
        jacobian, friction = random.normal(size=(3, 2, DOF)), random.uniform(0, 2.5, 3)
        here = Kinematics(np.zeros(3), jacobian @ random.normal(size=DOF), jacobian, np.eye(DOF))
        if np.all(here.speeds[:, 0] >= 0):  # Nothing strikes.
            continue
        once, checked = (bool(ambiguous(here, friction, own)) for own in (False, True))
        if np.ptp(outcomes(here, friction), axis=0).max() > 1e-6:
            doubts.append((once, checked))
        else:
            assert checked == once, seed
    once, checked = np.mean(doubts, axis=0)
    assert once < 1 / 2 and checked > 2 / 3
