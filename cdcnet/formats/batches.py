"""A stored file's records as a program gets them: arrays, lists of bytes, or Arrow's batches."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np

from cdcnet.base.errors import InputError
from cdcnet.base.limits import MIB
from cdcnet.formats.readers import Reader

Batch = Any  # It has a length, and can be sliced.
USUAL_BATCH_BYTES = MIB


class Cursor(ABC):
    """It moves through the records of one file."""

    @abstractmethod
    def take(self, most: int | None) -> Batch | None:
        """Returns at least one record, or None at the end. `most` may be left to the format."""

    @abstractmethod
    def skip(self, most: int) -> int:
        """Returns how many it has passed, which is 0 only at the end."""


class Batching(ABC):
    """How one format's records become batches."""

    arrow_schema: Any = None  # Only batches of Arrow's have one.
    # It reads at so many places of a file side by side. With none, it reads the file in order.
    open_columns = 0

    @abstractmethod
    def open(self, file: Reader) -> Cursor: ...

    @abstractmethod
    def joined(self, batches: Sequence[Batch]) -> Batch:
        """Makes one batch for the user, of one or more that cursors gave."""


class DecodingCursor(Cursor):
    """For a file whose records are found only by decoding those before them."""

    def __init__(self, batches: Iterator[Batch]) -> None:
        self._batches = filter(len, batches)
        self._batch: Batch = ()
        self._taken = 0

    def take(self, most: int | None) -> Batch | None:
        count = self._advance(most)
        return self._batch[self._taken - count : self._taken] if count else None

    def skip(self, most: int) -> int:
        return self._advance(most)

    def _advance(self, most: int | None) -> int:
        if self._taken == len(self._batch):
            self._batch, self._taken = next(self._batches, ()), 0
        count = min(len(self._batch) - self._taken, most or len(self._batch))
        self._taken += count
        return count


class ListBatching(Batching):
    def __init__(self, decode: Callable[[Reader], Iterator[list[Any]]]) -> None:
        self._decode = decode

    def open(self, file: Reader) -> Cursor:
        return DecodingCursor(self._decode(file))

    def joined(self, batches: Sequence[Batch]) -> Batch:
        return list(chain.from_iterable(batches))


class _ArrayCursor(Cursor):
    def __init__(self, file: Reader, row: np.dtype[Any]) -> None:
        self._file = file
        self._row = row
        self._rows = file.size // row.itemsize
        self._next_row = 0

    def take(self, most: int | None) -> Batch | None:
        size = self._row.itemsize
        position = self._next_row * size
        if not (count := self.skip(most or max(USUAL_BATCH_BYTES // size, 1))):
            return None
        data = np.empty(count * size, np.uint8)
        self._file.read_into(data.data, position)
        return np.frombuffer(data.data, self._row)

    def skip(self, most: int) -> int:
        count = min(most, self._rows - self._next_row)
        self._next_row += count
        return count


class ArrayBatching(Batching):
    def __init__(self, row: np.dtype[Any], fields: Sequence[str] | None = None) -> None:
        self._row = row
        self._fields = fields

    def open(self, file: Reader) -> Cursor:
        return _ArrayCursor(file, self._row)

    def joined(self, batches: Sequence[Batch]) -> Batch:
        # Without the type, numpy would change the byte order and the padding of fields.
        array = np.concatenate(batches, dtype=self._row.base) if batches[1:] else batches[0]
        if not self._fields:
            return array
        packed = np.dtype([(name, array.dtype[name]) for name in self._fields])
        return array[list(self._fields)].astype(packed)


def require_columns(wanted: Sequence[str], known: Sequence[str]) -> None:
    if not known:
        raise InputError(
            "only Parquet and structured arrays are read by column", "leave out `columns`"
        )
    for name in wanted:
        if known.count(name) != 1:
            raise InputError(
                f"the dataset has {'several columns' if name in known else 'no column'} {name!r}",
                f"its columns are {', '.join(map(repr, known)):.2000}",
            )
