"""What a command gets where the user has named no cluster, and no memory."""

import os
from pathlib import Path

from cdcnet.base import machine
from cdcnet.base.limits import INTERPRETER_BYTES, MIN_MEMORY_BYTES
from cdcnet.base.units import parse_memory

DEFAULT_LOCAL_WORKERS = 16
_USUAL_PEERS = (Path("hosts.txt"), Path("/etc/cdcnet/hosts.txt"))


def find_peers() -> Path | None:
    if named := os.environ.get("CDCNET_PEERS"):
        return Path(named)
    return next((path for path in _USUAL_PEERS if os.path.lexists(path)), None)


def memory_for_each(workers: int, given: str | int | None) -> int:
    """By default, workers on one machine divide three quarters of it, interpreters included."""
    if given is not None:
        return parse_memory(given)
    for_data = machine.memory_bytes() * 3 // 4 - (workers + 1) * INTERPRETER_BYTES
    return max(for_data // workers, MIN_MEMORY_BYTES)
