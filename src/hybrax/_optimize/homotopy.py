"""The descent on the relaxation, at ever smaller ε."""

import numpy as np

from .._shooting.driver import Steps
from .._shooting.packing import Packed
from .eps_schedule import SCHEDULE
from .history import Recorder
from .problem import MOST_RELAXED_STEPS
from .sample import Status
from .shooting import Shooting
from .stage import WarmStart, solve

# The first relaxed stage takes at most this many trials, or with the Gauss–Newton model the second
# number. A narrower strip has dearer runs and less left to find, so it gets fewer.
RELAXED_TRIALS, NEWTON_TRIALS = 300, 80
# The default schedule stops at a strip that needs more steps than this, or than h gives.
USUAL_RELAXED_STEPS = 2**13


def relaxed(limit: Shooting, recorder: Recorder) -> Steps[tuple[WarmStart, bool]]:
    """A coarse stage at each ε, and a fine one if the limit execution is not to polish.

    The flag says that `max_iterations` left the stages short of trials.
    """
    given, plan = limit.given, limit.plan
    start, eps = WarmStart.at(given.guess.astype(float), limit), given.eps
    if eps is None:
        probe = (yield "limit", Packed.of(limit.request([given.guess]))).solution.opened()
        eps = np.asarray((yield "width", (probe.ts, probe.xs)))
    widths = eps if eps.ndim else eps * SCHEDULE
    # Half the cap, since a free t1 may grow.
    steps = MOST_RELAXED_STEPS // 2 if eps.ndim else USUAL_RELAXED_STEPS
    least_h = min(float(given.t1 - given.t0) / steps, limit.h)
    newton = limit.newton and given.eps is None and plan.polishes
    share, most = recorder.most // (2 * len(widths)), NEWTON_TRIALS if newton else RELAXED_TRIALS

    for width in widths:
        shooting = Shooting(plan, given, "relaxed", eps=float(width), least_h=least_h)
        trials = min(int(np.ceil(most * (width / widths.max()) ** (1 if newton else 0.5))), share)
        end = yield from solve(shooting, recorder, start.moved(start.last.z), trials, fine=False)
        # A strip that could not be run has taught nothing.
        start = start._replace(status=end.status) if end.status == Status.FAILED else end
    if not plan.polishes:
        start = yield from solve(shooting, recorder, start, recorder.left, fine=True)
    return start, share < most
