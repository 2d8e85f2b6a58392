"""Planted faults are counted in the right class, and only listed ones are excused."""

from types import SimpleNamespace as Namespace

import jax.numpy as jnp
import numpy as np
import pytest

import hybrax as hx
from hybrax._model.outcomes import DERIVATIVE_DOUBTS, VALUE_DOUBTS
from trials import known, misbehaving, registry, report, workers
from trials.judging import Status, against
from trials.lawful import judge_by_laws
from trials.oracles import laws
from trials.references import Answer, reference
from trials.verdicts import Judgement, Verdict, failure

RIGHT, WARNED, FAILED, FALSE_ALARM, SILENT, UNJUDGED = Verdict
ABOUT_VALUE, ABOUT_DERIVATIVE = VALUE_DOUBTS[0], DERIVATIVE_DOUBTS[0]


def kinked(p):
    """x², with an event and a kink at x = 1."""
    value = np.array([p["x"] ** 2 + max(p["x"] - 1, 0)])
    return Answer(value, value, p["x"] > 1)


def planted(x, error=0.0, tilt=0.0, doubt=None, result=hx.Result.SUCCESS):
    """The verdicts on a run of `kinked` whose value is off by `error`, and its slope by `tilt`."""

    def run(p):
        value = p["x"] ** 2 + jnp.maximum(p["x"] - 1, 0) + error + tilt * (p["x"] - x)
        doubts = {
            kind: 0.5 if kind == doubt else np.inf for kind in VALUE_DOUBTS + DERIVATIVE_DOUBTS
        }
        return value[None], Status(result == hx.Result.SUCCESS, int(result), doubts)

    return against(kinked, run)({"x": x})


@pytest.mark.parametrize(
    ("x", "fault", "verdicts"),
    [
        (0.5, {}, (RIGHT, RIGHT)),
        (0.5, {"error": 1e-7, "tilt": 1e-7}, (RIGHT, RIGHT)),
        (0.5, {"error": 2e-6}, (SILENT, RIGHT)),
        (0.5, {"tilt": 1e-5}, (RIGHT, SILENT)),
        (0.5, {"error": np.nan}, (SILENT, RIGHT)),
        (0.5, {"tilt": np.nan}, (SILENT, SILENT)),
        (0.5, {"doubt": ABOUT_VALUE}, (FALSE_ALARM, FALSE_ALARM)),
        (0.5, {"doubt": ABOUT_DERIVATIVE}, (RIGHT, FALSE_ALARM)),
        (0.5, {"error": 0.1, "doubt": ABOUT_VALUE}, (WARNED, WARNED)),
        (0.5, {"tilt": 0.1, "doubt": ABOUT_DERIVATIVE}, (RIGHT, WARNED)),
        (0.5, {"error": 0.1, "tilt": 0.1, "doubt": ABOUT_DERIVATIVE}, (SILENT, WARNED)),
        (0.5, {"result": hx.Result.MAX_STEPS}, (FAILED, FAILED)),
        (1 + 1e-5, {}, (RIGHT, UNJUDGED)),
        (1 + 1e-5, {"doubt": ABOUT_VALUE}, (WARNED, WARNED)),
        (1 + 1e-5, {"error": 0.1}, (SILENT, UNJUDGED)),
    ],
)
def test_a_planted_fault_falls_in_its_class(x, fault, verdicts):
    assert planted(x, **fault)[:2] == verdicts


def test_the_allowance_grows_with_the_conditioning_until_it_judges_nothing():
    def wave(p):
        return Answer(np.sin([p["x"]]), np.ones(1))

    mild, steep, hopeless = (reference(wave, {"x": 2 * np.pi * n}) for n in (1, 1e3, 1e5))
    assert [truth.value.accepts([1e-3]) for truth in (mild, steep, hopeless)] == [False, True, None]
    assert mild.slope.true == pytest.approx(mild.direction["x"], rel=1e-9)
    assert steep.slope.accepts([0.0]) is None  # Its differences span a tenth of a wave.


def test_a_kink_that_changes_no_event_leaves_the_slope_unjudged():
    truth = reference(lambda p: kinked(p)._replace(events=()), {"x": 1 + 1e-7})
    assert truth.well_posed and truth.slope.accepts([3 * truth.direction["x"]]) is None


SLIDING = laws.Record(
    gaps=np.zeros((2, 1)),
    slips=np.tile([0.6, 0.8], (2, 1, 1)),
    normal=np.full((2, 1), 10.0),
    tangential=np.tile([-3.0, -4.0], (2, 1, 1)),
    friction=0.5,
    energy=np.array([2.0, 1.0]),
    length=1.0,
    mass=1.0,
    g=10.0,
)


@pytest.mark.parametrize(
    ("change", "law"),
    [
        ({"gaps": SLIDING.gaps - 1e-5}, "penetrates"),
        ({"gaps": SLIDING.gaps + 1e-5}, "pushes from afar"),
        ({"normal": -SLIDING.normal, "friction": -0.5}, "pulls"),
        ({"friction": 0.499}, "leaves its cone"),
        ({"friction": 0.501}, "slips inside its cone"),
        ({"slips": -SLIDING.slips}, "friction does work"),
        ({"slips": SLIDING.slips[..., ::-1]}, "friction is askew"),
        ({"energy": np.array([1.0, 1.001])}, "gains energy"),
    ],
)
def test_each_law_can_be_broken(change, law):
    assert not laws.broken(SLIDING)
    assert list(laws.broken(SLIDING._replace(**change))) == [law]


@pytest.mark.parametrize(
    ("change", "doubt", "energies", "verdict"),
    [
        ({}, None, (2, 1), RIGHT),
        ({}, "order", (2, 1), WARNED),
        ({}, "energy", (2, 1), FALSE_ALARM),
        ({"energy": np.array([1.0, 2.0])}, "energy", (1, 2), WARNED),
        ({"energy": np.array([1.0, 2.0])}, "order", (1, 2), SILENT),
        ({"slips": -SLIDING.slips}, None, (2, 1), SILENT),
        ({"slips": -SLIDING.slips}, "order", (2, 1), SILENT),
        ({"slips": -SLIDING.slips}, "coarse", (2, 1), WARNED),
    ],
)
def test_only_a_doubt_about_the_run_excuses_a_broken_law(change, doubt, energies, verdict):
    """The planted run has one impact, and its states are their energies."""
    record = SLIDING._replace(**change)
    events = Namespace(count=1, ts=[0.0], before=energies[:1], after=energies[1:])
    stats = Namespace(doubts={doubt: 0.0})
    sol = Namespace(ok=True, result=0, stats=stats, xs=record.energy, forces=0, events=events)
    assert judge_by_laws(sol, lambda xs, forces: record._replace(energy=xs)).value == verdict


LISTED = """
[[failure]]
trials = ["a/b"]
value = ["failed"]
gradient = ["failed"]
reasons = ["PAINLEVE"]
share = 0.02
cause = "Planted."
"""


@pytest.mark.parametrize(
    ("name", "faults", "passes"),
    [
        ("a/b", [failure("PAINLEVE")] * 3, True),
        ("a/b", [Judgement(WARNED, UNJUDGED)], True),
        ("a/b", [failure("PAINLEVE")] * 30, False),
        ("a/b", [failure("PAINLEVE"), failure("NONFINITE")], False),
        ("a/b", [Judgement(SILENT, RIGHT)], False),
        ("a/b", [Judgement(RIGHT, FALSE_ALARM)], False),
        ("a/c", [failure("PAINLEVE")], False),
    ],
)
def test_only_what_is_listed_is_excused(name, faults, passes):
    members = [(str(i), one) for i, one in enumerate(faults + [Judgement(RIGHT, RIGHT)] * 100)]
    rows, entries = [workers.Row(name, members)], known.read(LISTED, ["a/b"])
    assert report.conclusion(rows, entries, "small")[1] == passes
    assert ("NEW" in report.table(rows, entries)) != passes


def test_a_listed_failure_that_is_gone_is_reported_at_full_size():
    rows = [workers.Row("a/b", [("0", Judgement(RIGHT, RIGHT))])]
    entries = known.read(LISTED, ["a/b"])
    assert report.conclusion(rows, entries, "small") == ("", True)
    assert report.conclusion(rows, entries, "full") == ("NOT SEEN a/b: Planted.", True)


def test_the_known_failures_name_trials_that_exist():
    known.read(known.FILE.read_text(encoding="utf-8"), registry.load())
    with pytest.raises(ValueError, match="a/b"):
        known.read(LISTED, registry.load())


def test_a_member_depends_on_its_seed_and_its_index():
    inputs = registry.load()["filippov/random"].inputs
    times = [inputs(*member)["t1"] for member in [(0, 1), (0, 1), (0, 2), (1, 1)]]
    assert times[0] == times[1] and len(set(times)) == 3


def test_a_member_that_stalls_or_raises_fails_and_the_rest_go_on():
    trials = list(misbehaving.load().values())
    rows = workers.run_group(trials, 0, "small", load=misbehaving.load, patience=0.5)
    seeded, listed = ([(name, *one[:3]) for name, one in row.members] for row in rows)
    assert seeded == [
        ("0", FAILED, FAILED, ("stalled",)),
        ("1", FAILED, FAILED, ("exception",)),
    ]
    assert listed == [("sin", RIGHT, SILENT, ())]
