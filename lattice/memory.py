"""How much memory is really there, so that work too large for it is refused before it begins."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from lattice.errors import Refusal

_SMALL = 50e6  # bytes; a need this small is not worth the look
_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# One entry for version 2 of Linux's cgroups, and one for version 1. Each gives the controller's
# name, which is also its folder (empty in version 2); the file of the limit; the file of the use;
# and the prefix of the keys in memory.stat.
_VERSIONS = (
    ("", "memory.max", "memory.current", ""),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def available() -> float:
    """Return the bytes that this process can still take.

    That is the least of the machine's free memory and swap, and of what is left under `ulimit` and
    under a container's or a batch job's cgroups.
    """
    import psutil

    free = psutil.virtual_memory().available + psutil.swap_memory().free
    return max(min(free, *_under_rlimits(), *_under_cgroups(), float("inf")), 0)


def fits(need: float) -> bool:
    """Tell whether `need` more bytes can be had. A need under `_SMALL` is taken to fit."""
    return need < _SMALL or need <= available()


def require(need: float, what: str, fix: str = "Use a larger h") -> None:
    """Refuse `what`, a noun phrase, if it needs more bytes than there are, and advise the `fix`."""
    if not fits(need):
        raise Refusal(
            f"{what} needs about {size(need)} of memory, and {size(available())} is free. {fix}"
        )


def size(count: float) -> str:
    """Write a number of bytes for a message."""
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"


def _under_rlimits() -> Iterator[float]:
    """Yield the bytes that are left under each of the limits that `ulimit` has set."""
    import psutil

    if hasattr(psutil, "RLIMIT_AS"):  # other systems have no such limits, or do not enforce them
        process = psutil.Process()
        used = process.memory_info()
        for kind, taken in (psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - taken


def _under_cgroups() -> Iterator[float]:
    """Yield the bytes that are left in each of this process's cgroups, and in their ancestors.

    A cgroup's file cache counts as use, but is given up on demand, so it is counted as free.
    """
    if not _MEMBERSHIP.exists():
        return
    for line in _MEMBERSHIP.read_text().splitlines():
        # In version 2 `controllers` is empty, which splits into [""] and so matches its entry.
        _, controllers, path = line.split(":", 2)
        group = Path(path.lstrip("/"))
        for controller, limit, use, prefix in _VERSIONS:
            if controller not in controllers.split(","):
                continue
            for ancestor in (group, *group.parents):
                folder = _GROUPS / controller / ancestor
                with contextlib.suppress(OSError, ValueError):  # no such file, or no limit ("max")
                    left = int((folder / limit).read_text()) - int((folder / use).read_text())
                    yield left + _file_cache(folder, prefix)


def _file_cache(folder: Path, prefix: str) -> int:
    """Return the bytes of a cgroup's file cache, or 0 if it does not say."""
    with contextlib.suppress(OSError, ValueError):
        table = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        return sum(int(table.get(f"{prefix}{age}_file", 0)) for age in ("active", "inactive"))
    return 0
