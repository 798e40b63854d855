"""Parquet, through pyarrow. Only a host that reads or writes the rows imports that.

A keyed record is one row, packed. A part is a whole Parquet file, with a row group for each chunk.
"""

import importlib
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from cdcnet.base._spans import Spans
from cdcnet.base.arrays import Buffer, Bytes, Ints
from cdcnet.base.errors import InputError
from cdcnet.base.limits import MIB
from cdcnet.base.scratch import Resources
from cdcnet.base.threads import Threads
from cdcnet.formats import _keyed, keyed
from cdcnet.formats.batches import Batching
from cdcnet.formats.codec import Division, TableCodec
from cdcnet.formats.inspector import Excerpt, InputFile, Inspector
from cdcnet.formats.keys import by
from cdcnet.formats.keys.cells import Cells
from cdcnet.formats.keys.readings import KEY_OPTIONS
from cdcnet.formats.parquet import footers
from cdcnet.formats.parts import Part
from cdcnet.formats.pieces import HeldFiles, PieceReader
from cdcnet.formats.readers import FileReader, Reader
from cdcnet.formats.writer import Writer
from cdcnet.model.dataset import Contents
from cdcnet.model.options import ReadOptions
from cdcnet.model.records import Extent, FormatSpec, Lake, LongRecords
from cdcnet.model.splits import Split

if TYPE_CHECKING:
    from cdcnet.formats.parquet.table import Table

_USUAL_KEY_BYTES = 24  # with the lengths before it
_BATCHES_BYTES = 32 * MIB  # one batch of rows in all its forms, from Arrow's to keyed records
_COPIES_OF_A_PAGE = 2
_LEAST_COLUMN_BYTES = 8 * 1024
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


class Parquet(TableCodec):
    chunk_bytes = 32 * MIB
    layout = keyed.LAYOUT
    expansion = 2

    def __init__(self, spec: FormatSpec) -> None:
        super().__init__(spec)
        self._rows, self._row_bytes = spec.parquet.rows, spec.parquet.row_bytes
        self.library_bytes = _BATCHES_BYTES + _COPIES_OF_A_PAGE * spec.parquet.page_bytes
        self.least_file_bytes = _LEAST_COLUMN_BYTES * max(len(spec.parquet.codecs), 2)

    @cached_property
    def table(self) -> "Table":
        require_pyarrow()
        from cdcnet.formats.parquet.table import Table

        return Table(self.spec, self.doubts)

    def expansion_of(self, input_bytes: int) -> float:
        is_all_key = not self.spec.by and not self.spec.keys.is_unordered
        record_bytes = self._row_bytes * (2 if is_all_key else 1) + _USUAL_KEY_BYTES
        return max(self._rows * record_bytes / max(input_bytes, 1), 1)

    def divide(self, reader: Reader, targets: Ints) -> Division:
        """Anywhere, as a file's positions stand for its rows in proportion."""
        return Division(targets, LongRecords().plus(self._row_bytes, self._rows))

    def piece_reader(self, reader: Reader, held: HeldFiles) -> PieceReader:
        table = self.table
        from cdcnet.formats.parquet.pieces import RowGroups

        return RowGroups(reader, held, table, self.expansion_of(reader.size))

    def without_keys(self, keyed: Spans, lengths: Ints) -> tuple[Bytes, Ints]:
        return _keyed.payloads_of(keyed)

    def with_keys(self, stripped: bytes) -> Buffer:
        return self.table.with_keys(stripped)

    def split_off(self, bare: Buffer, columns: Sequence[Any]) -> tuple[list[Cells], Spans]:
        return self.table.split_off(bare, columns)

    def records(self, piece: bytes) -> Sequence[Any]:
        return self.table.records(piece)

    def batching(self, columns: Sequence[str] | None) -> Batching:
        table = self.table
        from cdcnet.formats.parquet.batches import ArrowBatching

        return ArrowBatching(table, columns)

    def part(self, chunks: Iterator[Buffer], threads: Threads) -> Iterator[Buffer]:
        return self.table.write(chunks, threads, is_sorted=not self.spec.keys.parts)


class ParquetInspector(Inspector[Parquet]):
    options = KEY_OPTIONS

    def inspect(
        self,
        files: Sequence[InputFile],
        options: ReadOptions,
        resources: Resources,
        notes: list[str],
    ) -> tuple[Parquet, list[Extent]]:
        require_pyarrow()
        from cdcnet.formats.parquet.inspection import describe

        spec = self.ordered(describe(files, resources.threads, notes), options)
        return Parquet(spec), [file.extent() for file in files]

    def ordered(self, spec: FormatSpec, options: ReadOptions) -> FormatSpec:
        spec = super().ordered(spec, options).with_keys(is_unordered=not options.wants_order)
        table = Parquet(spec).table  # which finds the keys, or refuses them
        if options.unique and not options.by and (nested := table.nested_names()):
            raise InputError(
                f"column {nested[0]!r} is nested and no part of the key, so --unique would drop "
                "rows that differ in it",
                "name the key with --by",
            )
        return spec

    def column_names(self, spec: FormatSpec) -> Sequence[str]:
        require_pyarrow()
        from cdcnet.formats.parquet.schemas import schema_of

        return list(schema_of(spec).names)

    def narrowed(self, spec: FormatSpec, wanted: Sequence[str]) -> tuple[FormatSpec, list[Any]]:
        from cdcnet.formats.parquet.projection import with_only

        names = self.column_names(spec)
        return with_only(spec, kept := by.find_columns(wanted, names, len(names))), kept

    def partitioned(self, spec: FormatSpec, wanted: Sequence[str]) -> Lake:
        from cdcnet.formats.parquet.projection import lake_of

        return lake_of(spec, *by.for_folders(wanted, self.column_names(spec)))

    def read_as(self, codec: Parquet) -> str:
        return codec.table.describe()

    def describe_position(self, extent: Extent, offset: int) -> str:
        from cdcnet.formats.parquet.pieces import describe_row

        with FileReader([extent]) as reader:
            return describe_row(reader, offset)

    def joined(self, specs: Mapping[str, FormatSpec], notes: list[str]) -> FormatSpec:
        require_pyarrow()
        from cdcnet.formats.parquet.inspection import joined

        return joined(specs, notes)

    def excerpt(self, file: Reader, split: Split, options: ReadOptions) -> Excerpt | None:
        require_pyarrow()
        from cdcnet.formats.parquet.inspection import has_index_of_its_own

        most_footer_bytes = int(file.size * _MOST_FOOTER_SHARE / split.siblings)
        found = footers.excerpt(file, range(split.start, split.stop), most_footer_bytes)
        return None if not found or has_index_of_its_own(file) else found

    def has_read(self, spec: FormatSpec, split: Split, excerpt: Excerpt, extent: Extent) -> bool:
        """An index that becomes a column would start again in each excerpt."""
        return not spec.parquet.adds_index

    def in_place(self, stored: Contents, options: ReadOptions) -> FormatSpec | None:
        """Refuses an index that is a range, as stores before version 3 have: it fits no part."""
        spec = super().in_place(stored, options)
        return None if spec is None or Parquet(spec).table.has_range_index else spec


class ParquetWriter(Writer):
    part_suffix = ".parquet"

    @cached_property
    def _table(self) -> "Table":
        return Parquet(self.spec).table

    @property
    def concatenates_parts(self) -> bool:
        return False

    @property
    def copies_parts(self) -> bool:
        return True

    @property
    def stored_schema(self) -> object:
        return self._table.stored_schema

    @property
    def lead_bytes(self) -> int:
        return 0

    def weight(self, part: bytes) -> int:
        return max(len(part) - len(self._table.empty_file), 1)

    def file(self, parts: Sequence[Part]) -> Iterator[bytes | Part]:
        if filled := [part for part in parts if part.size]:
            return footers.join_files(filled)
        return iter([self._table.empty_file])
