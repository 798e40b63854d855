"""Points in a job at which the master is killed or held, when a file beside its hosts list says so.

`kill-at` and `hold-at` each name a stage or one of the points below. The first job to get there
renames the file. One that is held goes on when `held` is deleted.
"""

import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

import trio

from cdcnet.daemon.master.datasets.catalog import Catalog
from cdcnet.daemon.master.queue.entry import QueueEntry
from cdcnet.daemon.master.queue.open_jobs import JobQueue
from cdcnet.daemon.master.running import committing


def _file(name):
    return Path(sys.argv[sys.argv.index("--peers") + 1]).with_name(name)


def _is_asked(name, point):
    with suppress(FileNotFoundError):
        return _file(name).read_text() == point
    return False


def _kill_if_asked(point):
    if _is_asked("kill-at", point):
        _file("kill-at").unlink()
        os.kill(os.getpid(), signal.SIGKILL)


async def _reach(point):
    _kill_if_asked(point)
    if _is_asked("hold-at", point):
        _file("hold-at").rename(_file("held"))
        while _file("held").exists():
            await trio.sleep(0.02)


def _around(owner, name, before="", after=""):
    method = getattr(owner, name)

    async def with_points(*arguments, **options):
        await _reach(before or "never")
        result = await method(*arguments, **options)
        await _reach(after or "never")
        return result

    setattr(owner, name, with_points)


_announce, _save_commit = QueueEntry.announce, Catalog._save_commit


async def _announce_with_point(entry, stage, fraction=0.0):
    await _announce(entry, stage, fraction)
    await _reach(stage)


def _save_commit_with_point(catalog, manifest):
    catalog._store.save_manifests([manifest])
    _kill_if_asked("saved on the master")
    _save_commit(catalog, manifest)


QueueEntry.announce, Catalog._save_commit = _announce_with_point, _save_commit_with_point
_around(Catalog, "intend", before="replicated")
_around(Catalog, "commit", before="sealed")
_around(QueueEntry, "begin_commit", before="ready to commit", after="commit recorded")
_around(committing._Recorded, "_finish", after="installed")
_around(JobQueue, "end", before="cleaned up")
