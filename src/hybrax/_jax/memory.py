"""How much memory a run can have."""

import contextlib
import functools
import math
import os
import sys
from pathlib import Path

# A container's limit, under the second and the first version of Linux's control groups.
CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """The bytes that the machine, its container and the limits of this process allow."""
    if sys.platform == "win32":
        return math.inf
    import resource

    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min([_installed(), *(limit for limit in limits if limit != resource.RLIM_INFINITY)])


@functools.cache
def _installed() -> int:
    sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # It may be missing, or say "max".
            sizes.append(int(Path(path).read_text(encoding="ascii")))
    return min(sizes)
