"""Checks that a mechanism's state, given as a tree, is q and then v.

A mechanism takes the first half of its state's entries for q, and the second for v. In a tree the
entries come in JAX's order, which sorts the keys of a dict. So {"q": ..., "dq": ...} would start
with the speeds. The names of the leaves are the only evidence of what was meant:

| The names | Example | Outcome |
|---|---|---|
| Show that the halves are q and v | {"q", "v"}, {"theta", "theta_dot"} | Accepted |
| Show that they are not | {"q", "dq"}, {"x", "v"}, {"cart": {"q", "v"}, ...} | Refused |
| Show neither | {"a", "b"} | Accepted with a warning |

One name may mislead: to an aerodynamicist q is a rate. So it takes two for a refusal.
"""

import collections
import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import jax
from jaxtyping import PyTree

from .layout import Layout

Role = Literal["position", "speed"] | None

# Words that say only which half a leaf belongs to, and not which coordinate it is.
_PLAIN_POSITIONS = frozenset("q qs qpos pos position positions coordinates coords".split())
_PLAIN_SPEEDS = frozenset(
    "v vs qvel vel velocity velocities speed speeds d dot dt deriv derivative prime".split()
)
_POSITIONS = _PLAIN_POSITIONS | frozenset(
    """
    x y z r xs xy xyz alpha beta gamma phi psi theta thetas th θ φ ψ angle angles height
    displacement orientation roll pitch yaw
    """.split()
)
_SPEEDS = _PLAIN_SPEEDS | frozenset("w omega omegas ω rate rates spin momentum momenta".split())
# The ways to write the rate of a name as one word, such as dx, vx, xd and xdot.
_RATES = tuple(map(re.compile, ("[dv](.+)", "(.+)dot", "(.+)vel", "(.+)d")))

_REMEDY = 'Write the state as {"q": positions, "v": speeds}, as a pair (q, v), or as one vector.'


class _Part(NamedTuple):
    """A leaf that lies from `start` to `stop`. Its `stem` is shared by a position and its speed."""

    name: str
    start: int
    stop: int
    role: Role
    stem: tuple[str, ...]


def has_further_leaves(x: PyTree, by_name: bool) -> bool:
    """Whether `x` is a dict in which "q" and "v" are the whole of those, and the rest is discrete.

    Unless it must be read `by_name`, one such as {"q", "r", "v", "w"} is still read by halves: it
    is all real, and has q in its first half and v in its second.
    """
    if not isinstance(x, dict) or not {"q", "v"} <= x.keys():
        return False
    places = list(Layout.of(x).places())
    half, odd = divmod(places[-1][1].stop, 2)
    by_halves = all(
        leaf.dtype is None
        and (leaf.path[0] != "q" or place.stop <= half)
        and (leaf.path[0] != "v" or place.start >= half)
        for leaf, place in places
    )
    return by_name or (len(x) > 2 and (bool(odd) or not by_halves))


def doubt_about_halves(x: PyTree, quaternions: int = 0) -> str | None:
    """Refuses a state `x` that would be misread. If it may be, the result is a warning's text.

    The first half is the longer by one entry for each of the `quaternions`.
    """
    layout = Layout.of(x)
    parts = _parts(layout)
    half, odd = divmod(parts[-1].stop + quaternions, 2)
    if odd:
        fewer = ", and v has one entry less than q for each quaternion" if quaternions else ""
        raise ValueError(
            f"The state of a mechanism is (q, v){fewer}, but x0 has {parts[-1].stop} entries. "
            f"{_REMEDY}"
        )
    first, second = [p for p in parts if p.start < half], [p for p in parts if p.stop > half]
    keys = [key for path, _ in jax.tree.leaves_with_path(x) for key in path]
    by_key = any(isinstance(key, jax.tree_util.DictKey) for key in keys)
    reading = (
        "A mechanism takes the first half of its state for q and the second for v"
        f"{', with the keys of a dict in sorted order' if by_key else ''}. Here q is "
        f"({', '.join(p.name for p in first)}) and v is ({', '.join(p.name for p in second)})"
    )

    pairs = _pairs(parts, by_key)
    speed_in_q = any(part.role == "speed" for part in first)
    position_in_v = any(part.role == "position" for part in second)
    misplaced = any(not 0 <= half - (v.start - q.start) <= quaternions for q, v in pairs)
    if (speed_in_q and position_in_v) or misplaced:
        raise ValueError(f"{reading}, which is not what these names say. {_REMEDY}")

    if half == 0:  # An empty state is refused like any other system's.
        return None
    if len(parts) == 1:  # A vector, or the two rows q and v.
        clear = next(n for n in layout.leaves[0].shape if n > 1) in (2, parts[-1].stop)
    elif all(isinstance(key, jax.tree_util.SequenceKey) for key in keys):
        # Nested lists might be one for each body.
        clear = len(keys) == len(parts) == len(first) + len(second)
    else:
        # Sorting may also put the speeds in another order than their positions.
        matched = not by_key or min(len(first), len(second)) - len(pairs) <= 1
        clear = matched and not speed_in_q and all(part.role == "speed" for part in second)
    return None if clear else f"{reading}, but nothing shows that this is meant. {_REMEDY}"


def _parts(layout: Layout) -> list[_Part]:
    paths = [[_words(key) for key in leaf.path] for leaf in layout.leaves]
    used = {word for path in paths for words in path for word in words}
    # If the state has both s and ds, they are a position and its speed, whatever s is.
    rates = {
        word: match[1]
        for word in used - _POSITIONS - _SPEEDS
        for rate in _RATES
        if (match := rate.fullmatch(word)) and match[1] in used | _POSITIONS
    }
    if {"p", "q"} <= used and not used & _SPEEDS:  # Hamilton's pair.
        rates["p"] = "q"

    def role(words: list[str]) -> Role:
        if any(w in rates or (w in _SPEEDS and w not in rates.values()) for w in words):
            return "speed"
        return "position" if any(w in _POSITIONS or w in rates.values() for w in words) else None

    parts = []
    for (leaf, place), path in zip(layout.places(), paths, strict=True):
        # The outermost name decides, so that {"v": {"x": ...}} is a speed.
        own = next(filter(None, map(role, path)), None)
        bare = (rates.get(word, word) for words in path for word in words)
        stem = tuple(word for word in bare if word not in _PLAIN_POSITIONS | _PLAIN_SPEEDS)
        parts.append(_Part(leaf.name, place.start, place.stop, own, stem))
    return parts


def _words(key: str) -> list[str]:
    """The words and numbers in a name such as cart_pos, cartPos or q1."""
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", key).lower())


def _pairs(parts: Sequence[_Part], by_key: bool) -> list[tuple[_Part, _Part]]:
    """Each leaf whose speed can be told by its name, and that speed."""
    groups = collections.defaultdict(list)
    for part in parts:
        groups[part.stem].append(part)
    # Beside x and omega, a plain q and a plain v need not belong together.
    if not by_key or sum(part.role is not None for part in parts) > 2:
        groups.pop((), None)
    ordered = (sorted(group, key=lambda part: part.role == "speed") for group in groups.values())
    return [
        (group[0], group[1])
        for group in ordered
        if [part.role == "speed" for part in group] == [False, True]
    ]
