"""The master's record of each job, on its disk."""

import logging
import threading
from contextlib import suppress
from pathlib import Path

from cdcnet.base import files
from cdcnet.base.errors import JobError, explain
from cdcnet.proto.stored.job_records import JobRecord, decode_record, encode_record

log = logging.getLogger("cdcnet")


class JobStore:
    """A change waits in memory until the next `save`. Only that and `load` block."""

    def __init__(self, root: Path) -> None:
        self._folder = root / "jobs"
        self._unsaved: dict[str, JobRecord | None] = {}  # None stands for one to delete.
        self._noting = threading.Lock()
        self._saving = threading.Lock()

    def load(self) -> list[JobRecord]:
        """Returns them in the order in which they came."""
        records = []
        for path in sorted(self._folder.glob("*.msgpack")):
            try:
                records.append(decode_record(path.read_bytes()))
            except (JobError, OSError) as error:
                log.error("%s: %s; that job is forgotten", path, error)
                self.note(path.stem, None)
        return sorted(records, key=lambda record: record.number)

    def note(self, job: str, record: JobRecord | None) -> None:
        with self._noting:
            self._unsaved[job] = record

    def save(self) -> set[str]:
        """Save every change that waits, so that none is on the disk without the earlier ones.

        Returns the jobs for which that has failed.
        """
        failed = set()
        with self._saving:
            for job, record in self._unsaved.copy().items():
                if not self._write(self._folder / f"{job}.msgpack", record):
                    failed.add(job)
                    continue
                with self._noting:
                    if self._unsaved[job] is record:
                        del self._unsaved[job]
        return failed

    def _write(self, path: Path, record: JobRecord | None) -> bool:
        """Returns whether there is nothing left to try for it."""
        if record:
            try:
                files.make_folder_durably(self._folder)
                files.replace_durably(path, encode_record(record))
                return True
            except OSError as error:
                log.warning("cannot record job %s: %s", record.job, explain(error))
            if not (record.commit or record.result or record.is_cancelled):
                return False
        # Its earlier record would have it run again. Deleting that works on a full disk too.
        with suppress(OSError):
            path.unlink(missing_ok=True)
            if record:
                files.sync(self._folder)
            return True
        return False
