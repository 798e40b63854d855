"""What files, folders and streams share: the parts meet in a staging folder of the client's.

A worker that has that folder under a --share writes its part there itself. The client fetches the
parts of the others. It then has the format put them together, so the output appears whole.

Where one machine writes all the parts of a single file, it writes them end to end into one joined
file, which then becomes the output with no copy.
"""

import os
import stat
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import ClassVar

from cdcnet.base import files, machine
from cdcnet.base.arrays import Buffer
from cdcnet.base.errors import InputError, JobError, os_errors_as
from cdcnet.base.scratch import Resources, scratch_folder
from cdcnet.base.storage import OWN_FILES, Storage
from cdcnet.formats import compression
from cdcnet.formats.base import Format
from cdcnet.formats.parts import Part
from cdcnet.sinks.assembly import file_of
from cdcnet.sinks.base import Output, PartWriter, Sink
from cdcnet.sources.base import Context, Input
from cdcnet.specs.fields import Size
from cdcnet.specs.objects import StoredRange
from cdcnet.specs.records import WrittenPart

Files = Sequence[Sequence[Part]]  # These are the pieces of each file that a folder would have.
_JOINED = "joined"


def _file_name(attempt: str, part: int | str) -> str:
    """It has the attempt in it, so a worker that was given up on cannot write into the result."""
    return f"{attempt}-{part}"


class StagedSink(Sink, frozen=True):
    staging: str
    lead_bytes: Size = 0  # So many are left free before each part, so that a header costs no copy.
    path: str = ""  # The output is to appear here. A stream has none.

    @classmethod
    def open_output(cls, given: object, context: Context) -> Output:
        return cls.open_staged(given, context.options.parts, context.resources)

    @classmethod
    def open_staged(cls, given: object, parts: int | None, resources: Resources) -> "StagedOutput":
        raise NotImplementedError

    @property
    def target(self) -> str:
        return self.path

    def becomes_output(self, number: int) -> bool:
        """Whether a part's own file is likely to become the output, and so must reach the disk."""
        return False

    def open_part(self, storage: Storage, attempt: str, number: int) -> PartWriter:
        with suppress(OSError):
            return self.open_staged_part(storage, attempt, number)
        return super().open_part(storage, attempt, number)

    def open_staged_part(self, storage: Storage, attempt: str, number: int) -> PartWriter:
        descriptor = self._create(storage, _file_name(attempt, number), os.O_EXCL)
        return _StagedPart(self, storage, descriptor, 0, self.becomes_output(number))

    def can_join(self, storage: Storage) -> bool:
        """Hosts that write one file over NFS or FUSE may overwrite each other's bytes.

        Only a file of the client's own user can become the output.
        """
        with suppress(OSError), self._opened_staging(storage) as folder:
            is_local = machine.is_on_local_file_system(Path(f"/proc/self/fd/{folder}"))
            return is_local and os.fstat(folder).st_uid == os.geteuid()
        return False

    def open_joined(self, storage: Storage, attempt: str, span: range) -> PartWriter:
        descriptor = self._create(storage, _file_name(attempt, _JOINED), os.O_NOFOLLOW)
        return _JoinedPart(self, storage, descriptor, span)

    def _create(self, storage: Storage, name: str, flags: int) -> int:
        with self._opened_staging(storage) as folder:
            return os.open(name, os.O_WRONLY | os.O_CREAT | flags, 0o666, dir_fd=folder)

    @contextmanager
    def _opened_staging(self, storage: Storage) -> Iterator[int]:
        folder = storage.open_folder(self.staging)
        try:
            yield folder
        finally:
            os.close(folder)


class _StagedPart(PartWriter):
    def __init__(
        self, sink: StagedSink, storage: Storage, descriptor: int, offset: int, syncs: bool
    ) -> None:
        self._storage = storage
        self._descriptor = descriptor
        self._start = sink.lead_bytes + offset
        self._syncs = syncs
        self._shown_path = Path(sink.staging).parent

    def write(self, chunk: Buffer, offset: int) -> None:
        offset += self._start
        self._storage.write_at(self._descriptor, chunk, offset, self._shown_path)
        if self._syncs:
            files.start_sync(self._descriptor, offset, len(chunk))

    def close(self) -> None:
        os.close(self._descriptor)


class _JoinedPart(_StagedPart):
    """A part of another size would leave a hole or cover its neighbour, and no check would see."""

    def __init__(self, sink: StagedSink, storage: Storage, descriptor: int, span: range) -> None:
        super().__init__(sink, storage, descriptor, span.start, syncs=True)
        self._unwritten_bytes = len(span)

    def write(self, chunk: Buffer, offset: int) -> None:
        self._unwritten_bytes -= len(chunk)
        super().write(chunk, offset)

    def finish(self) -> None:
        if self._unwritten_bytes:
            raise JobError(
                "verification failed: a part has another size than its records had in the input, "
                "so nothing was committed; check the hosts' memory and disks"
            )


class StagedOutput(Output):
    sink_kind: ClassVar[type[StagedSink]]
    is_one_file: ClassVar = False  # A file in the staging folder can be renamed to it.

    def __init__(
        self, name: str, staging: Path, resources: Resources, parts: int | None = None
    ) -> None:
        self.name = name
        self.staging = staging
        self._threads = resources.threads
        self._parts = parts
        self._compression = compression.by_extension(name)
        self._input: Input | None = None
        # These are known once the job is.
        self._format: Format
        self._sink: StagedSink
        self._files: Files

    @property
    def target(self) -> str:
        return ""

    def sink_for(self, output_format: Format, job_input: Input) -> StagedSink:
        self.check_name(output_format, job_input)
        self._input = job_input
        may_join = self.is_one_file and output_format.concatenates_parts and not self._compression
        sink = self.sink_kind(
            str(self.staging),
            output_format.lead_bytes,
            self.target,
            parts=self._parts,
            may_join=may_join,
        )
        self.expect(sink, output_format)
        return sink

    def expect(self, sink: StagedSink, output_format: Format) -> None:
        """The parts will be written by this sink."""
        self._sink, self._format = sink, output_format

    def open_part(self, attempt: str, number: int) -> PartWriter:
        return self._sink.open_staged_part(OWN_FILES, attempt, number)

    def open_fetched(self, attempt: str, number: int, parts: Sequence[WrittenPart]) -> PartWriter:
        if self._sink.may_join and all(part.stored for part in parts):
            start = sum(part.size for part in parts[:number])
            span = range(start, start + parts[number].size)
            return self._sink.open_joined(OWN_FILES, attempt, span)
        return self.open_part(attempt, number)

    def receive(self, attempt: str, parts: Sequence[WrittenPart]) -> None:
        lead = self._sink.lead_bytes
        staged = [Part(self.staging / _file_name(attempt, p.number), p.size, lead) for p in parts]
        if (joined := self.staging / _file_name(attempt, _JOINED)).exists():
            staged = [Part(joined, sum(part.size for part in parts), lead)]
        for part in staged:
            if part.path.lstat().st_size != (part.size and lead + part.size):
                raise JobError(
                    f"{part.path} is not as long as its worker wrote it; check that file system"
                )
        count = self._parts
        self._files = _regrouped(staged, parts, count) if count else [[part] for part in staged]

    def commit(self) -> None:
        self.write(self._format, self._files)

    def write(self, output_format: Format, pieces: Files) -> None:
        """Make the output of parts that lie in the staging folder."""
        with os_errors_as(JobError, f"cannot write {self.name} on {os.uname().nodename}"):
            self._write(output_format, pieces)

    @abstractmethod
    def _write(self, output_format: Format, pieces: Files) -> None: ...

    def _file(self, output_format: Format, parts: Sequence[Part]) -> Iterator[bytes | Part]:
        return file_of(self.name, output_format, parts, self._threads)

    def _require_input_unchanged(self, path: Path | None) -> None:
        """The output may be about to replace the input, and with it what was added meanwhile."""
        if self._input:
            self._input.require_unchanged(path)


class RenamedOutput(StagedOutput):
    """A file or a folder. It is put together in the staging folder, and then renamed into place."""

    @property
    def path(self) -> Path:
        return Path(self.name).resolve()

    @property
    def target(self) -> str:
        return str(self.path)

    def assemble_received(self, whole: Path) -> None:
        self._assemble(self._format, self._files, whole)

    @abstractmethod
    def install(self, whole: Path, path: Path) -> None: ...

    @abstractmethod
    def _assemble(self, output_format: Format, pieces: Files, whole: Path) -> None:
        """It returns once `whole` is on the disk."""

    def _write(self, output_format: Format, pieces: Files) -> None:
        self._assemble(output_format, pieces, whole := self.staging / "whole")
        self.install(whole, self.path)


def ranges_by_file(parts: Sequence[WrittenPart], count: int | None) -> list[list[StoredRange]]:
    """For each of the output's `count` files, the ranges of the workers' parts that make it."""
    if not count:
        return [[StoredRange(part.number, 0, part.size)] for part in parts]
    ranges: list[list[StoredRange]] = [[] for _ in range(count)]
    for written in parts:
        start = 0
        for file, size, _ in written.pieces:
            ranges[file].append(StoredRange(written.number, start, size))
            start += size
    return ranges


def _regrouped(staged: Sequence[Part], parts: Sequence[WrittenPart], count: int) -> Files:
    """Regroups the workers' files into the pieces of each of the output's files."""
    by_file = ranges_by_file(parts, count)
    lasts = {one.number: one for ranges in by_file for one in ranges}

    def piece(one: StoredRange) -> Part:
        file = staged[one.number]
        return Part(file.path, one.size, file.start + one.start, one is lasts[one.number])

    return [list(map(piece, ranges)) for ranges in by_file]


def opening_output() -> AbstractContextManager[None]:
    return os_errors_as(InputError, "cannot write the output")


def staging_in(parent: Path, resources: Resources) -> Path:
    """A hidden folder on the output's file system, from which a rename can put it in place."""
    mode = staging_mode(parent)
    staging = resources.keep(scratch_folder(parent))
    staging.chmod(mode)
    return staging


def staging_mode(parent: Path) -> int:
    """Daemons that run as another user write there through the group, as in the parent."""
    return stat.S_IRWXU | parent.stat().st_mode & (stat.S_IRWXG | stat.S_ISGID)
