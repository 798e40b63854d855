"""Records as a program gets them: arrays, lists of bytes, or Arrow's batches."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np

from cdcnet.base._spans import Spans
from cdcnet.base.arrays import Bytes, Ints
from cdcnet.base.errors import InputError
from cdcnet.base.limits import MIB
from cdcnet.formats.readers import Reader

Batch = Any  # It has a length, and can be sliced.
USUAL_BATCH_BYTES = MIB


class Batching(ABC):
    """How one format's records become batches."""

    arrow_schema: Any = None  # Only batches of Arrow's have one.
    # It reads at so many places of a file side by side. With none, it reads the file in order.
    open_columns = 0
    line_end = b""  # A program gets a record without it. Each of its bytes may be missing.
    kind: object  # Records can be in one batch if they agree in this.

    @abstractmethod
    def batches(self, file: Reader) -> Iterator[Batch]:
        """All the records of a file, in order."""

    @abstractmethod
    def joined(self, batches: Sequence[Batch]) -> Batch:
        """Makes one batch for the user, of one or more slices of those."""

    @abstractmethod
    def of_bare(self, data: Bytes, starts: Ints) -> Batch:
        """One for the user, of the bare records that lie between these offsets."""

    def items(self, batch: Batch) -> list[Any]:
        """Each record by itself. One with columns is a dict, which is what collators take."""
        return list(batch)


class ListBatching(Batching):
    kind = "text"

    def __init__(self, decode: Callable[[Reader], Iterator[list[bytes]]], line_end: bytes) -> None:
        self._decode = decode
        self.line_end = line_end

    def batches(self, file: Reader) -> Iterator[Batch]:
        return self._decode(file)

    def joined(self, batches: Sequence[Batch]) -> Batch:
        return list(chain.from_iterable(batches))

    def of_bare(self, data: Bytes, starts: Ints) -> Batch:
        return Spans([data], starts[:-1], starts[1:] - starts[:-1]).as_bytes()


class ArrayBatching(Batching):
    def __init__(self, row: np.dtype[Any], fields: Sequence[str] | None = None) -> None:
        self.kind = self._row = row
        self._fields = fields

    def batches(self, file: Reader) -> Iterator[Batch]:
        step = max(USUAL_BATCH_BYTES // self._row.itemsize, 1) * self._row.itemsize
        for position in range(0, file.size, step):
            data = np.empty(min(step, file.size - position), np.uint8)
            file.read_into(data.data, position)
            yield np.frombuffer(data.data, self._row)

    def joined(self, batches: Sequence[Batch]) -> Batch:
        # Without the type, numpy would change the byte order and the padding of fields.
        array = np.concatenate(batches, dtype=self._row.base) if batches[1:] else batches[0]
        if not self._fields:
            return array
        packed = np.dtype([(name, array.dtype[name]) for name in self._fields])
        return array[list(self._fields)].astype(packed)

    def of_bare(self, data: Bytes, starts: Ints) -> Batch:
        return self.joined([np.frombuffer(data[starts[0] : starts[-1]].data, self._row)])

    def items(self, batch: Batch) -> list[Any]:
        if not (names := batch.dtype.names):
            return list(batch)
        # Hugging Face's collator takes a label for a class only if it is Python's own integer.
        fields = (np.ascontiguousarray(batch[name]) for name in names)
        cells = (
            one.tolist() if one.ndim == 1 and one.dtype.kind in "iu" else one for one in fields
        )
        return [dict(zip(names, row, strict=True)) for row in zip(*cells, strict=True)]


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
