"""Temporary folders that go away even when this process is killed."""

import os
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cdcnet.base import machine
from cdcnet.base.errors import InputError, os_errors_as
from cdcnet.base.threads import Threads
from cdcnet.formats.base import Resources

TEMP_DIR_VARIABLE = "CDCNET_TEMP_DIR"
# It waits for its input to close, and tries again for daemons that are still on their way out.
_JANITOR = """trap '' HUP INT TERM; cat >/dev/null
for pause in 0 1 2; do sleep $pause; rm -rf -- "$1"; done"""


def temp_dir() -> Path:
    """Where data goes that may be larger than memory: as the user says, or else on a disk."""
    if named := os.environ.get(TEMP_DIR_VARIABLE):
        return Path(named)
    usual = Path(tempfile.gettempdir())
    for folder in (usual, Path("/var/tmp"), Path(os.path.expanduser("~/.cache"))):
        if os.access(folder, os.W_OK) and not machine.is_in_memory(folder):
            return folder
    return usual


@contextmanager
def scratch_folder(parent: Path | None = None) -> Iterator[Path]:
    if parent:
        folder = Path(tempfile.mkdtemp(prefix=".cdcnet-", dir=parent))
    else:
        with os_errors_as(InputError, "cannot use the temporary folder"):
            folder = Path(tempfile.mkdtemp(prefix="cdcnet-", dir=temp_dir()))
    try:
        with subprocess.Popen(
            ["/bin/sh", "-c", _JANITOR, "cdcnet-janitor", folder.absolute()],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env={"PATH": os.defpath},
            cwd="/",
            start_new_session=True,
        ) as janitor:
            try:
                yield folder.resolve()
            finally:
                shutil.rmtree(folder, ignore_errors=True)
                os.killpg(janitor.pid, signal.SIGKILL)
    except OSError:
        shutil.rmtree(folder, ignore_errors=True)
        raise


@contextmanager
def open_resources(most_threads: int | None = None) -> Iterator[Resources]:
    cores = machine.cores()
    with scratch_folder() as scratch, Threads(min(most_threads or cores, cores)) as threads:
        yield Resources(scratch, threads)
