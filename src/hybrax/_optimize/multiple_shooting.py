"""Multiple shooting: the state at the start of each later segment is a variable too.

That each segment ends where the next begins is one more set of equalities. No mode is given: a
segment starts in the mode in which the one before it ended. A run passes through any node at which
it cannot be cut, until a point is accepted at which it can.
"""

import numpy as np

from .._shooting.driver import Steps
from .._shooting.joining import joined, select, stacked
from .._simulate.solution import Solution
from .lagrangian import Weights
from .path_constraint import NODES
from .problem import RunFindings
from .sample import Mesh, Sample, Slopes, Vector
from .segments import SegmentRun, tangents
from .shooting import Part, Shooting

SEGMENTS = 32
# A descent gives way to multiple shooting once its run amplifies a change of the start by UNSTABLE.
# Multiple shooting is also tried after a descent whose answer amplifies one by DOUBTFUL.
UNSTABLE, DOUBTFUL = 1e6, 1e4
# The segments must close to this power of the rounding, relative to the size of each state.
CLOSURE = 0.55
# Two segments run as one must end within this part of each state's size of the two in turn.
AGREEMENT = 1e-3
# A defect that a step multiplies by more than this may have jumped.
LEAP = 2


class MultipleShooting(Shooting):
    """Its variables are those of `single` and then the nodes. The defects are its first rows."""

    def __init__(self, single: Shooting, count: int | None) -> None:
        super().__init__(single.plan, single.given)
        self.single = single
        problem, self.n = single.plan.problem, len(single.blank.start)
        count = min(count or SEGMENTS, problem.windows)
        # Where it can, a segment starts with an interval of the control.
        places = problem.variables.intervals
        places = places if places >= count else problem.windows
        self.cuts = np.arange(count + 1) * places // count * (problem.windows // places)
        self.size, self.defects = len(single.lower), (count - 1) * self.n
        self.layout = single.layout._replace(equalities=self.defects + single.layout.equalities)
        self.lower = np.append(single.lower, np.full(self.defects, -np.inf))
        self.upper = np.append(single.upper, np.full(self.defects, np.inf))
        self.scales, self.unit = np.ones(self.n), np.ones(self.size)
        # The mesh of the last accepted point, and the nodes that the next run is to place anew.
        self.mesh = Mesh(frozenset(), frozenset(), np.full((count - 1, self.n), np.inf), {})
        self.unplaced = frozenset[int]()

    def start(self, z: Vector, along: bool) -> Steps[Vector]:
        """`z` with every node at x0, or `along` its run. It also sets the `scales`.

        A very unstable run is followed only until it has left those scales, and then it stays put.
        """
        # A run over no windows ends where it starts.
        empty, _ = yield from self.part(z, None, False, self._part(z, 0, 0, 0))
        x0 = empty.points[-1, : self.n]
        w, of_cost = np.append(z, np.tile(x0, len(self.cuts) - 2)), Weights.summing(1.0, z[:0])
        sample = yield from self.sample(w, of_cost)
        if sample.ok:
            slopes = sample.linear.rows[: self.defects, : self.size]
            reach = np.linalg.norm(slopes * self.single.sizes(z, 0 * z)[1], axis=1)
            moves = np.maximum(abs(sample.rows[: self.defects]), reach).reshape(-1, self.n)
            scales = np.maximum(abs(x0), moves.sum(0) / len(moves) ** 0.5)
            self.scales = np.where(scales > 0, scales, scales.max() or 1)
        if not along:
            return w
        self.unplaced = frozenset(range(1, len(self.cuts) - 1))
        w, self.unplaced = (yield from self.sample(w)).z, frozenset()
        whole = yield from self.single.sample(z, of_cost)
        if not (whole.ok and whole.linear.growth <= DOUBTFUL):
            nodes = w[self.size :].reshape(-1, self.n)
            strayed = np.logical_or.accumulate(np.any(abs(nodes - x0) > self.scales, axis=1))
            nodes[strayed] = np.vstack([x0, nodes[~strayed]])[-1]
        return w

    def sizes(self, z: Vector, previous: Vector) -> tuple[Vector, Vector]:
        sizes, self.unit = self.single.sizes(z[: self.size], previous[: self.size])
        nodes = z[self.size :].reshape(-1, self.n)
        self.scales = np.maximum(self.scales, abs(nodes).max(0))
        scales = np.tile(self.scales, len(nodes))
        return np.append(sizes, scales), np.append(self.unit, scales * len(nodes) ** 0.5)

    def tolerances(self, sizes: Vector) -> Vector:
        return np.append(self.closure, self.single.tolerances(sizes[self.defects :]))

    @property
    def closure(self) -> Vector:
        """The largest defects that count as none."""
        return self.rounding**CLOSURE * np.tile(self.scales, len(self.cuts) - 2)

    def refine(self, sample: Sample) -> bool:
        """Keeps the mesh of `sample`, and says whether some nodes are to serve again."""
        if sample.mesh is None:
            return False
        self.mesh, self.unplaced = sample.mesh, frozenset() if self.unplaced else sample.mesh.idle
        return bool(self.unplaced)

    def sample(self, z: Vector, weights: Weights | None = None) -> Steps[Sample]:
        """Its nodes differ from those of `z` where they had to move."""
        z = z.astype(self.dtype).astype(float)
        segments = yield from self._segments(z, weights)
        run = segments[-1].sample
        if run.findings.ok:
            return self._whole(z, segments)
        findings = run.findings._replace(violation=np.full(self.layout.components, np.inf))
        rows = np.zeros(len(self.layout.owner))
        return Sample(z, np.inf, rows, run.points, rows, findings, self.rounding)

    def joined(self, z: Vector) -> Steps[tuple[Solution, int] | None]:
        """The segments as one solution, and their number, if they close and any two run as one."""
        z, parts, modes = z.copy(), [], [0]
        segments = yield from self._segments(z, None)
        if not segments[-1].sample.findings.ok:
            return None
        # The mesh may have changed since `z` was found, and that alone can double a defect.
        if np.any(abs(self._whole(z, segments).rows[: self.defects]) > 2 * self.closure):
            return None
        modes += [segment.mode for segment in segments]
        for k, (first, last, *_) in enumerate(segments):
            part = self._part(z, first, last, modes[k])
            parts.append((yield from self.solution(z[: self.size], part)))
            if k:
                part = self._part(z, segments[k - 1].first, last, modes[k - 1])
                both = yield from self.solution(z[: self.size], part)
                if not np.all(abs(both.xs[-1] - parts[-1].xs[-1]) <= AGREEMENT * self.scales):
                    return None
        whole = stacked(parts)
        return joined(whole, select(whole, len(parts[0].ts))), len(parts)

    def _part(self, z: Vector, first: int, last: int, mode: int) -> Part:
        """What to run between two cuts."""
        start = z[self.size :].reshape(-1, self.n)[first - 1] if first else np.zeros(self.n)
        return Part(self.cuts[[first, last]], mode, start)

    def _segments(self, z: Vector, weights: Weights | None) -> Steps[list[SegmentRun]]:
        """The runs between the nodes that serve, up to any that fails. It moves those of `z`."""
        nodes, segments = z[self.size :].reshape(-1, self.n), list[SegmentRun]()

        def run(first: int, last: int) -> Steps[SegmentRun]:
            part = self._part(z, first, last, segments[-1].mode if first else 0)
            sample, solution = yield from self.part(z[: self.size], weights, True, part)
            return SegmentRun(first, last, sample, solution.opened())

        before = yield from run(0, 1)
        for k, node in enumerate(nodes, 1):
            segments.append(before)
            if not before.sample.findings.ok:
                return segments
            end = before.sample.points[-1, : self.n]
            if k in self.unplaced:
                node[:] = end
            elif before.held and k in self.mesh.tangents:
                node[:] = (end + self.mesh.tangents[k] @ (node - end)).astype(self.dtype)
            place = self._place(segments, k)
            if (k in self.unplaced or k not in self.mesh.passed) and before.clear(*place):
                after = yield from run(k, k + 1)
                sound = after.sample.findings.ok and after.clear(*place)
                if sound and not (yield from self._crossed(z, before, after)):
                    before = after
                    continue
            before = yield from run(segments.pop().first, k + 1)
        return [*segments, before]

    def _place(self, segments: list[SegmentRun], cut: int) -> tuple[float, float]:
        """The time of `cut` and the length of a window, given the first `segments`."""
        t0, first = float(self.given.t0), segments[0]
        window = (float(first.solution.stats.t) - t0) / self.cuts[first.last]
        return t0 + self.cuts[cut] * window, window

    def _crossed(self, z: Vector, before: SegmentRun, after: SegmentRun) -> Steps[bool]:
        """Whether an event has crossed the node between two segments, but the node has not.

        The defect then leaps, and runs from its two ends have different events.
        """
        part = self._part(z, after.first, after.last, before.mode)
        end = before.sample.points[-1, : self.n]
        leapt = abs(end - part.start) > LEAP * self.mesh.gaps[after.first - 1]
        if not (leapt.any() and before.solution.edge_names):
            return False
        onward, _ = yield from self.part(z[: self.size], None, False, part._replace(start=end))
        return bool(onward.findings.events != after.sample.findings.events)

    def _whole(self, z: Vector, segments: list[SegmentRun]) -> Sample:
        """The sample of the whole, from those of the segments."""
        n, size, layout = self.n, self.size, self.single.layout
        runs, firsts = [s.sample for s in segments], np.array([s.first for s in segments])
        # A node that is passed through has no defect, and nothing depends on it.
        serving = (n * (firsts[1:, None] - 1) + np.arange(n)).ravel()
        defects, blank = np.zeros((2, self.defects))
        defects[serving] = np.ravel([run.points[-1, :n] for run in runs[:-1]]) - z[size + serving]
        # Each row and each point comes from one segment. The events fill their rows in turn.
        nodes = self.plan.problem.nodes
        owners = np.append(np.searchsorted(self.cuts[firsts], nodes, "right") - 1, len(runs) - 1)
        values = np.array([run.rows for run in runs])
        sources, places = np.isfinite(values).argmax(0), np.arange(values.shape[1])
        sources[: layout.equalities] = len(runs) - 1
        first = layout.equalities + layout.inequalities * NODES * self.plan.problem.windows
        logged = [
            found[: len(places[first:])] for found in np.nonzero(np.isfinite(values[:, first:]))
        ]
        filled = slice(first, first + len(logged[0]))
        sources[filled], places[filled] = logged[0], first + logged[1]

        def gathered(
            arrays: list[np.ndarray], sources: np.ndarray, places: np.ndarray
        ) -> np.ndarray:
            rows = np.empty_like(arrays[0], order="C")
            for k, array in enumerate(arrays):
                rows[sources == k] = array[places[sources == k]]
            return rows

        def spread(slopes: np.ndarray, sources: np.ndarray) -> np.ndarray:
            """Slopes in a segment's start, as those in its node."""
            wide = np.zeros((*slopes.shape[:-1], len(z)))
            wide[..., :size] = slopes[..., :size]
            for k, cut in enumerate(firsts[1:], 1):
                own = slopes[sources == k, ..., size:]
                own = own @ projectors[cut] if cut in projectors else own
                wide[sources == k, ..., size + (cut - 1) * n : size + cut * n] = own
            return wide

        findings = RunFindings(
            *(np.max(each, 0) for each in zip(*(r.findings for r in runs), strict=True))
        )
        each = np.arange(len(owners))
        sample = Sample(
            z=z,
            cost=sum(run.cost for run in runs),
            rows=np.append(defects, values[sources, places]),
            points=gathered([run.points for run in runs], owners, each),
            shortfall=np.append(blank, gathered([run.shortfall for run in runs], sources, places)),
            findings=findings._replace(violation=np.append(abs(defects), findings.violation)),
            rounding=self.rounding,
        )
        if runs[0].slopes is None:
            return sample
        projectors, linear = tangents(segments, self.unit, self.scales), [r.linear for r in runs]
        numbers, closing = np.arange(len(runs)), np.zeros((self.defects, len(z)))
        ends = np.reshape([part.points[-1, :n] for part in linear[:-1]], (-1, size + n))
        closing[serving] = spread(ends, numbers[:-1].repeat(n))
        closing[serving, size + serving] = -1
        for cut, projector in projectors.items():
            closing[(cut - 1) * n : cut * n] = projector @ closing[(cut - 1) * n : cut * n]
        rows = spread(gathered([part.rows for part in linear], sources, places), sources)
        slopes = Slopes(
            cost=spread(np.array([part.cost for part in linear]), numbers).sum(0),
            rows=np.vstack([closing, rows]),
            points=spread(gathered([part.points for part in linear], owners, each), owners),
            hessians=gathered([np.asarray(part.hessians) for part in linear], owners, each),
            growth=max(part.growth for part in linear),
        )
        passed = {k: s for s in segments for k in range(s.first + 1, s.last)}
        idle = frozenset(k for k, s in passed.items() if s.clear(*self._place(segments, k)))
        mesh = Mesh(frozenset(passed), idle, abs(defects).reshape(-1, n), projectors)
        return sample._replace(slopes=slopes, mesh=mesh)
