"""Parquet, through pyarrow. Only a host that reads or writes the rows imports that.

A keyed record is one row, packed. A part is a whole Parquet file, with a row group for each chunk.
"""

import importlib
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import msgspec

from cdcnet.base._spans import Spans
from cdcnet.base.arrays import Buffer, Bytes, Ints
from cdcnet.base.errors import InputError
from cdcnet.base.limits import MIB
from cdcnet.base.scratch import Resources
from cdcnet.base.threads import Threads
from cdcnet.formats import _keyed, keyed
from cdcnet.formats.base import Division, Excerpt, Format, InputFile
from cdcnet.formats.batches import Batching
from cdcnet.formats.keys.readings import KEY_OPTIONS, given_settings
from cdcnet.formats.parquet import footers
from cdcnet.formats.parquet.writer_options import WriterOptions
from cdcnet.formats.parts import Part
from cdcnet.formats.pieces import HeldFiles, PieceReader
from cdcnet.formats.readers import FileReader, Reader
from cdcnet.model.dataset import Contents
from cdcnet.model.options import ReadOptions
from cdcnet.model.records import Extent, FormatSpec, LongRecords
from cdcnet.model.splits import Split

if TYPE_CHECKING:
    from cdcnet.formats.parquet.table import Table

_USUAL_KEY_BYTES = 24  # with the lengths before it
_BATCHES_BYTES = 32 * MIB  # one batch of rows in all its forms, from Arrow's to keyed records
_COPIES_OF_A_PAGE = 2
_MOST_FOOTER_SHARE = 0.05  # Each split reads the footer, which may add this much to the file.


def require_pyarrow() -> None:
    try:
        importlib.import_module("pyarrow.parquet")
    except ImportError:
        raise InputError(
            f"Parquet needs pyarrow, which {os.uname().nodename} lacks",
            "run pip install 'cdcnet[parquet]' there, or run the playbook again after pip wheel "
            "'.[parquet]' -w wheels",
        ) from None


class Parquet(Format):
    names: ClassVar = {"parquet": (".parquet", ".parq", ".pq")}
    options = KEY_OPTIONS
    is_table = True
    part_suffix = ".parquet"
    chunk_bytes = 32 * MIB
    layout = keyed.LAYOUT
    expansion = 2

    def __init__(self, spec: FormatSpec, notes: Sequence[str] = ()) -> None:
        super().__init__(spec)
        self._notes = notes
        self._rows, self._row_bytes = int(spec.settings["rows"]), int(spec.settings["row_bytes"])
        self.library_bytes = _BATCHES_BYTES + _COPIES_OF_A_PAGE * int(spec.settings["page_bytes"])

    @cached_property
    def _table(self) -> "Table":
        require_pyarrow()
        from cdcnet.formats.parquet.table import Table

        return Table(self.spec)

    @classmethod
    def inspect(
        cls, name: str, files: Sequence[InputFile], options: ReadOptions, resources: Resources
    ) -> tuple[Format, list[Extent]]:
        require_pyarrow()
        from cdcnet.formats.parquet.inspection import describe

        spec, notes = describe(name, files, resources.threads)
        extents = [Extent(str(file.path), file.size) for file in files]
        return cls(cls(spec).ordered(options), notes), extents

    @classmethod
    def in_place(cls, name: str, stored: Contents, options: ReadOptions) -> FormatSpec | None:
        """Refuses an index that is a range, as stores before version 3 have: it fits no part."""
        spec = super().in_place(name, stored, options)
        return None if spec is None or cls(spec)._table.has_range_index else spec

    @classmethod
    def joined(cls, specs: Mapping[str, FormatSpec], notes: list[str]) -> FormatSpec:
        require_pyarrow()
        from cdcnet.formats.parquet.inspection import joined

        return joined(specs, notes)

    @classmethod
    def excerpt(cls, name: str, file: Reader, split: Split, options: ReadOptions) -> Excerpt | None:
        require_pyarrow()
        from cdcnet.formats.parquet.inspection import has_index_of_its_own

        most_footer_bytes = int(file.size * _MOST_FOOTER_SHARE / split.siblings)
        found = footers.excerpt(file, range(split.start, split.stop), most_footer_bytes)
        return None if not found or has_index_of_its_own(file) else found

    def has_read(self, excerpt: Excerpt, extent: Extent) -> bool:
        """An index that becomes a column would start again in each excerpt."""
        return not WriterOptions.of(self.spec.settings).adds_index

    def ordered(self, options: ReadOptions) -> FormatSpec:
        spec = super().ordered(options)
        settings = {name: text for name, text in spec.settings.items() if name != "unordered"}
        settings |= given_settings(options) if options.wants_order else {"unordered": ""}
        spec = msgspec.structs.replace(spec, settings=settings)
        table = type(self)(spec)._table  # which finds the keys, or refuses them
        if options.unique and not options.by and (nested := table.nested_names()):
            raise InputError(
                f"column {nested[0]!r} is nested and no part of the key, so --unique would drop "
                "rows that differ in it",
                "name the key with --by",
            )
        return table.spec

    def _narrowed(self, wanted: Sequence[str]) -> tuple[FormatSpec, list[Any]]:
        from cdcnet.formats.parquet.projection import narrowed

        return narrowed(self.spec, wanted)

    def expansion_of(self, input_bytes: int) -> float:
        is_all_key = not self.spec.by and "unordered" not in self.spec.settings
        record_bytes = self._row_bytes * (2 if is_all_key else 1) + _USUAL_KEY_BYTES
        return max(self._rows * record_bytes / max(input_bytes, 1), 1)

    @property
    def read_as(self) -> str:
        return self._table.describe()

    @property
    def notes(self) -> list[str]:
        return list(self.of_files._notes)

    @property
    def notes_on_storing(self) -> list[str]:
        return self.notes

    def describe_position(self, extent: Extent, offset: int) -> str:
        from cdcnet.formats.parquet.pieces import describe_row

        with FileReader([extent]) as reader:
            return describe_row(reader, offset)

    def has_column(self, name: str, extent: Extent) -> bool:
        return name in self._table.names

    def divide(self, reader: Reader, targets: Ints) -> Division:
        """Anywhere, as a file's positions stand for its rows in proportion."""
        return Division(targets, LongRecords().plus(self._row_bytes, self._rows))

    def piece_reader(self, reader: Reader, held: HeldFiles) -> PieceReader:
        table = self._table
        from cdcnet.formats.parquet.pieces import RowGroups

        return RowGroups(reader, held, table, self.expansion_of(reader.size))

    def without_keys(self, keyed: Spans, lengths: Ints) -> tuple[Bytes, Ints]:
        return _keyed.payloads_of(keyed)

    def with_keys(self, stripped: bytes) -> Buffer:
        return self._table.with_keys(stripped)

    def records(self, piece: bytes) -> Sequence[Any]:
        return self._table.records(piece)

    def batching(self, columns: Sequence[str] | None) -> Batching:
        table = self._table
        from cdcnet.formats.parquet.batches import ArrowBatching

        return ArrowBatching(table, columns)

    def part(self, chunks: Iterator[Buffer], threads: Threads) -> Iterator[Buffer]:
        return self._table.write(chunks, threads, is_sorted=not self.hashed_parts)

    @property
    def copies_parts(self) -> bool:
        return True

    @property
    def stored_schema(self) -> object:
        return self._table.stored_schema

    def file(self, parts: Sequence[Part]) -> Iterator[bytes | Part]:
        if filled := [part for part in parts if part.size]:
            return footers.join_files(filled)
        return iter([self._table.empty_file()])
