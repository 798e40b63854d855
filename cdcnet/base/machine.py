"""What this process may use of its machine, and what is mounted where."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePath

_CGROUPS = Path("/sys/fs/cgroup")


def _cgroup_limit_files() -> Iterator[Path]:
    """Of this process's cgroups and their ancestors. A container may see only the last of them."""
    lines = []
    with suppress(OSError):
        lines = Path("/proc/self/cgroup").read_text().splitlines()
    for line in ["0::/", *lines]:
        _, controllers, name = line.split(":", 2)
        group = PurePath(name.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:
                yield from (_CGROUPS / folder / file for file in ("memory.max", "memory.high"))
            elif "memory" in controllers.split(","):
                yield _CGROUPS / "memory" / folder / "memory.limit_in_bytes"


def memory_bytes() -> int:
    """The machine's, or less where a container or MemoryMax= sets a limit."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for path in _cgroup_limit_files():
        with suppress(OSError, ValueError):  # no such file, or "max"
            limits.append(int(path.read_text()))
    return min(limits)


def _mount_id(path: Path) -> str:
    descriptor = os.open(path, os.O_PATH)
    try:
        facts = Path(f"/proc/self/fdinfo/{descriptor}").read_text().split()
    finally:
        os.close(descriptor)
    # Some sandboxes do not say, and all then counts as one mount.
    return facts[facts.index("mnt_id:") + 1] if "mnt_id:" in facts else ""


def is_mount_point(path: Path) -> bool:
    """Unlike os.path.ismount, it also knows files, and bind mounts within one file system."""
    path = path.resolve()
    return _mount_id(path) != _mount_id(path.parent)


def is_in_memory(path: Path) -> bool:
    mount = _mount_id(path)
    for line in Path("/proc/self/mountinfo").read_text(errors="replace").splitlines():
        fields = line.split()
        if fields[0] == mount:
            return fields[fields.index("-") + 1] in ("tmpfs", "ramfs")
    return False
