"""The laws that any motion with contact and friction obeys, for those that no oracle can solve."""

from typing import NamedTuple

import numpy as np

from ..references import ERROR_OF_A_RUN, RTOL

ACCURACY = ERROR_OF_A_RUN * RTOL["float64"]


class Record(NamedTuple):
    """A motion at its saved times, with no force but gravity and those of its contacts.

    Attributes:
        gaps, normal: Arrays of the shape (times, contacts).
        slips, tangential: Arrays of the shape (times, contacts, tangents).
        friction: The coefficient of each contact.
        energy: The total energy at each time.
        length, mass, g: The body's size and mass, and gravity, which give the sizes of the rest.
    """

    gaps: np.ndarray
    slips: np.ndarray
    normal: np.ndarray
    tangential: np.ndarray
    friction: np.ndarray | float
    energy: np.ndarray
    length: float
    mass: float
    g: float


def broken(record: Record) -> dict[str, float]:
    """Each law that is broken by over 100 rtol of its quantity's size, and by what share of it."""
    weight = record.mass * record.g
    energy = np.abs(record.energy).max() + weight * record.length
    speed = np.sqrt(2 * energy / record.mass)
    force = weight + np.abs(record.normal).max(axis=1, keepdims=True)
    slip, friction = (np.linalg.norm(own, axis=2) for own in (record.slips, record.tangential))
    rubbing, towards = friction / force, record.tangential / (friction[..., None] + 1e-100)
    along = np.sum(record.slips * towards, axis=2)
    across = np.linalg.norm(record.slips - along[..., None] * towards, axis=2)
    # Two quantities of which at least one must vanish are judged by the smaller.
    excess = {
        "penetrates": -record.gaps / record.length,
        "pulls": -record.normal / force,
        "pushes from afar": np.minimum(record.gaps / record.length, record.normal / force),
        "leaves its cone": rubbing - record.friction * record.normal / force,
        "slips inside its cone": np.minimum(
            slip / speed, record.friction * record.normal / force - rubbing
        ),
        "friction does work": np.minimum(along / speed, rubbing),
        "friction is askew": np.minimum(across / speed, rubbing * across / (slip + 1e-100)),
        "gains energy": (record.energy - np.minimum.accumulate(record.energy)) / energy,
    }
    worst = {law: float(np.max(shares)) for law, shares in excess.items()}
    return {law: share for law, share in worst.items() if not share <= ACCURACY}
