"""The file or folder of a detached job. It is under every worker's --share, and one installs it.

The job has a staging folder of its own, since the client's goes with the client.
"""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import xxhash

from cdcnet.base import files
from cdcnet.base.errors import CdcError, JobError, explain
from cdcnet.base.scratch import Resources
from cdcnet.base.storage import Storage
from cdcnet.formats import open_format
from cdcnet.formats.base import Format
from cdcnet.proto import messages
from cdcnet.sinks.base import Delivery, Output, PartWriter, Sink
from cdcnet.sinks.file import FileOutput
from cdcnet.sinks.folder import FolderOutput
from cdcnet.sinks.staged import RenamedOutput, StagedSink, staging_mode
from cdcnet.sources import unpack_source
from cdcnet.sources.base import Input

_STAGING_PREFIX = ".cdcnet-"


def _state_of(output: Path) -> str:
    """It changes when the file does, or any file of the folder."""
    paths = sorted(output.iterdir()) if output.is_dir() else filter(Path.exists, [output])
    states = [(one.st_ino, one.st_size, one.st_mtime_ns) for one in map(Path.stat, paths)]
    return xxhash.xxh3_64_hexdigest(repr(states).encode())


def _inode_of(path: Path) -> int | None:
    return path.lstat().st_ino if os.path.lexists(path) else None


@contextmanager
def _opened(storage: Storage, folder: str) -> Iterator[Path]:
    """Yields a path that stays within the share, whatever is renamed or linked meanwhile."""
    descriptor = storage.open_folder(folder)
    try:
        yield Path(f"/proc/self/fd/{descriptor}")
    finally:
        os.close(descriptor)


def can_write_beside(storage: Storage, folder: str) -> bool:
    """The client has just made this folder, so a worker that finds it has the same parent."""
    with (
        suppress(OSError),
        _opened(storage, folder),
        _opened(storage, os.path.dirname(folder)) as parent,
    ):
        return os.access(parent, os.W_OK | os.X_OK)
    return False


class SharedSink(StagedSink, frozen=True):
    kind = "shared"
    needs_client = False

    name: str = ""  # The user called it so.
    is_folder: bool = False
    input_state: str | None = None  # The output is also an input, and was in this state.

    async def deliver(self, delivery: Delivery) -> None:
        await delivery.install_on_workers()

    # On a worker.

    def becomes_output(self, number: int) -> bool:
        return not self.parts if self.is_folder else number == 0

    def open_part(self, storage: Storage, attempt: str, number: int) -> PartWriter:
        return self.open_staged_part(storage, attempt, number)

    def stage(self, storage: Storage) -> None:
        """Make the staging folder. What earlier attempts have left there goes."""
        with self._in_parent(storage) as parent:
            # One that exists is only emptied, as other hosts may have it in their NFS caches.
            (parent / self._staging_name).mkdir(0o700, exist_ok=True)
            with _opened(storage, self.staging) as staging:
                if staging.stat().st_uid == os.geteuid():
                    staging.chmod(staging_mode(parent))
                for path in staging.iterdir():
                    shutil.rmtree(path, ignore_errors=True)
                    with suppress(OSError):
                        path.unlink()
            files.sync(parent)

    def assemble(self, storage: Storage, order: messages.AssembleOutput) -> int:
        """Returns the inode of the whole output."""
        with (
            self._in_parent(storage),
            _opened(storage, self.staging) as staging,
            storage.resources() as resources,
        ):
            output, whole = self._output(staging, resources), staging / f"{order.attempt}-whole"
            output.expect(self, open_format(order.format))
            output.receive(order.attempt, order.parts)
            output.assemble_received(whole)
            files.sync(staging)
            return whole.lstat().st_ino

    def install(self, storage: Storage, order: messages.InstallOutput) -> None:
        """It may be called again after a crash, and then does nothing if it had done its work."""
        with self._in_parent(storage) as parent:
            path = parent / os.path.basename(self.path)
            if _inode_of(path) == order.inode:
                return
            with _opened(storage, self.staging) as staging:
                whole = staging / f"{order.attempt}-whole"
                # If it is gone from here too, the user has already moved the output away.
                if _inode_of(whole) == order.inode:
                    self._require_input_unchanged(storage, order, path)
                    self._output(staging, Resources()).install(whole, path)

    def clear(self, storage: Storage) -> None:
        with self._in_parent(storage) as parent:
            shutil.rmtree(parent / self._staging_name, ignore_errors=True)

    @property
    def _staging_name(self) -> str:
        """A request must not be able to have any other folder removed."""
        parent, name = os.path.split(self.staging)
        if not name.startswith(_STAGING_PREFIX) or parent != os.path.dirname(self.path):
            raise JobError(f"{self.staging} is no staging folder of {self.path}")
        return name

    def _output(self, staging: Path, resources: Resources) -> RenamedOutput:
        kind = FolderOutput if self.is_folder else FileOutput
        return kind(self.name, staging, resources, self.parts)

    def _require_input_unchanged(
        self, storage: Storage, order: messages.InstallOutput, path: Path
    ) -> None:
        if order.source:
            with unpack_source(order.source).open(storage) as reader:
                reader.check_unchanged()
        if self.input_state and self.input_state != _state_of(path):
            raise JobError(
                f"{self.path} changed during the job, so no output was written; run it again once "
                "nothing writes to it"
            )

    @contextmanager
    def _in_parent(self, storage: Storage) -> Iterator[Path]:
        """Errors within it name the output, and not the path of a descriptor."""
        folder = os.path.dirname(self.path)
        try:
            with _opened(storage, folder) as parent:
                try:
                    yield parent
                except CdcError as error:
                    raise JobError(str(error).replace(f"{parent}/", f"{folder}/")) from None
        except OSError as error:
            error.filename = None
            raise JobError(
                f"cannot write {self.path} on {storage.label}: {explain(error)}"
            ) from None


class SharedOutput(Output):
    """It has been checked as the client's own output would be, and is then left to the workers."""

    def __init__(self, checked: RenamedOutput) -> None:
        self.name = checked.name
        self._checked = checked

    def holds_data(self) -> bool:
        return self._checked.holds_data()

    def sink_for(self, output_format: Format, job_input: Input) -> Sink:
        own, path = self._checked.sink_for(output_format, job_input), self._checked.path
        return SharedSink(
            str(path.with_name(_STAGING_PREFIX + secrets.token_hex(6))),
            own.lead_bytes,
            own.path,
            self.name,
            isinstance(self._checked, FolderOutput),
            _state_of(path) if job_input.overlaps(path) else None,
            parts=own.parts,
            may_join=own.may_join,
        )
