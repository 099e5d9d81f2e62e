"""How much memory this node and this process may use."""

import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from math import inf
from pathlib import Path, PurePosixPath


def process_memory() -> float:
    """Bytes that ulimit allows a process."""
    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min((float(limit) for limit in limits if limit != resource.RLIM_INFINITY), default=inf)


def _limit_files(root: Path) -> Iterator[Path]:
    """Of this process' control group and all above it, in both versions. Slurm limits a job's, not a task's."""
    lines = ["0::/"]
    with suppress(OSError):
        lines += (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines):
        folder, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        if not controllers or "memory" in controllers.split(","):
            group = PurePosixPath(path.lstrip("/"))
            yield from (root / "sys/fs/cgroup" / folder / each / name for each in (group, *group.parents))


def node_memory(root: Path = Path("/")) -> float:
    """Bytes of physical memory, or the limit of the job or container where that is lower."""
    memory = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _limit_files(root):
        with suppress(OSError, ValueError):  # No such file, or "max".
            memory = min(memory, float(path.read_text()))
    return memory
