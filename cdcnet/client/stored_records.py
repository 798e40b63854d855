"""The records of some stored files, end to end. It goes on elsewhere when their holders fail."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from cdcnet.base.errors import JobError
from cdcnet.base.text import warn
from cdcnet.client.checked_file import Access, CheckedFile, Holders, UnreadableError
from cdcnet.formats.batches import Batch, Batching, Cursor
from cdcnet.model.reading import FileRange

_FILES_AHEAD = 3
_MOST_FAILURES_IN_A_ROW = 3


class Located(NamedTuple):
    ranges: Sequence[FileRange]
    holders: Holders


class Stride(NamedTuple):
    """Records of one size are taken in batches, and only one batch in every `step`."""

    record_bytes: int
    batch_records: int
    step: int


class StoredRecords:
    def __init__(
        self,
        name: str,
        batching: Batching,
        locate: Callable[[FileRange | None], Located],
        stride: Stride | None = None,
    ) -> None:
        """`locate` is asked at first, and again with each range that could not be read."""
        self._name = name
        self._batching = batching
        self._locate = locate
        self._stride = stride
        self._counts: dict[tuple[str, int], int] = {}  # These have been found by reading.
        self._noted: set[int] = set()
        self._files: dict[int, CheckedFile] = {}
        self._start_over(None)

    def take(self, start: int, count: int | None) -> Batch | None:
        """So many records from this one on, or fewer at the end. The starts must not go back."""
        self._holders.background.require_own()
        failures = 0
        while True:
            try:
                return self._take(start, count)
            except UnreadableError as error:
                failures += 1
                if failures == _MOST_FAILURES_IN_A_ROW:
                    raise JobError(
                        f"cannot read dataset {self._name} from any holder: {error}",
                        f"see `cdcctl status`, and run `cdcctl repair {self._name}`",
                    ) from None
                failed = error.file_range
            finally:
                self._note_failures()
            self._start_over(failed)

    def close(self) -> None:
        while self._files:
            self._files.popitem()[1].close()

    def _start_over(self, failed: FileRange | None) -> None:
        self.close()
        self._ranges, self._holders = self._locate(failed)
        self._index = 0  # of the range that is being read
        self._range_start = 0  # Its first record has this number in the whole.
        self._cursor: Cursor | None = None
        self._passed = 0  # The cursor is past so many records of its file.

    def _take(self, start: int, count: int | None) -> Batch | None:
        pieces: list[Batch] = []
        while self._index < len(self._ranges):
            if (piece := self._take_from_range(start - self._range_start, count)) is None:
                self._next_range()
                continue
            pieces.append(piece)
            if count is None or count == len(piece):
                break
            start, count = start + len(piece), count - len(piece)
        return self._batching.joined(pieces) if pieces else None

    def _take_from_range(self, offset: int, most: int | None) -> Batch | None:
        """Returns None if the range ends before this offset."""
        wanted, records = self._ranges[self._index], self._records_of(self._index)
        if records is not None:
            if offset >= records:
                return None
            most = min(most or records, records - offset)
        self._cursor = self._cursor or self._batching.open(self._open_files())
        while self._passed < wanted.first + offset and (
            skipped := self._cursor.skip(wanted.first + offset - self._passed)
        ):
            self._passed += skipped
        if (piece := self._cursor.take(most)) is not None:
            self._passed += len(piece)
        elif records is None:
            self._counts[wanted.folder, wanted.file.number] = self._passed
        else:
            raise JobError(f"a file of dataset {self._name} has fewer records than were written")
        return piece

    def _records_of(self, index: int) -> int | None:
        one = self._ranges[index]
        return self._counts.get((one.folder, one.file.number), one.records)

    def _next_range(self) -> None:
        if file := self._files.pop(self._index, None):
            file.close()
        self._range_start += self._records_of(self._index) or 0
        self._index, self._cursor, self._passed = self._index + 1, None, 0

    def _open_files(self) -> CheckedFile:
        """The next few are opened too, so that they are ready in time."""
        start = self._range_start
        for index in range(self._index, len(self._ranges))[:_FILES_AHEAD]:
            one = self._ranges[index]
            if index not in self._files:
                self._files[index] = CheckedFile(self._holders, one, self._access(one, start))
            start += one.records or 0
        return self._files[self._index]

    def _access(self, one: FileRange, start: int) -> Access:
        if not self._stride:
            return Access.of_blocks(one.file.size, self._batching.open_columns)
        size, records, step = self._stride
        return Access.of_batches(one.file.size, size * records, (one.first - start) * size, step)

    def _note_failures(self) -> None:
        failures = self._holders.failures
        if failures.keys() - self._noted:
            for node, error in list(failures.items()):
                if node not in self._noted:
                    self._noted.add(node)
                    warn([f"{error}; reading {self._name} goes on without it, if it can"])
