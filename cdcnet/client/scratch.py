"""Temporary folders that go away even when this process is killed."""

import os
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# It waits for its input to close, and tries again for daemons that are still on their way out.
_JANITOR = """trap '' HUP INT TERM; cat >/dev/null
for pause in 0 1 2; do sleep $pause; rm -rf -- "$1"; done"""


@contextmanager
def scratch_folder(parent: Path | None = None) -> Iterator[Path]:
    folder = Path(tempfile.mkdtemp(prefix=".cdcnet-" if parent else "cdcnet-", dir=parent))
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
