"""CSV and TSV: what the user may say of them, and what the user is told."""

import json
from collections.abc import Mapping, Sequence
from typing import ClassVar

import msgspec

from cdcnet.base.errors import InputError
from cdcnet.base.scratch import Resources
from cdcnet.base.text import counted, detect_encoding
from cdcnet.base.threads import Threads
from cdcnet.formats.base import Excerpt, Format, InputFile
from cdcnet.formats.csv import joining
from cdcnet.formats.csv.detection import Detection, likely_spec
from cdcnet.formats.csv.heading import names_all
from cdcnet.formats.csv.rows import CsvRows
from cdcnet.formats.keys.by import columns_named
from cdcnet.formats.keys.readings import KEY_OPTIONS
from cdcnet.formats.readers import Reader
from cdcnet.formats.text import scan
from cdcnet.formats.text.files import is_utf8, open_texts
from cdcnet.model.dataset import Contents
from cdcnet.model.options import ReadOptions
from cdcnet.model.records import Extent, FormatSpec
from cdcnet.model.splits import KeyEvidence, Split

# Under these, rows may end elsewhere than they did when a dataset was stored.
_SHAPE_OPTIONS = ("encoding", "delimiter", "quote", "escape", "comment", "header_row")
_DROPPED = {"blank_rows": "blank row", "comments": "comment"}


def _without(spec: FormatSpec, *names: str) -> FormatSpec:
    settings = {name: value for name, value in spec.settings.items() if name not in names}
    return msgspec.structs.replace(spec, settings=settings)


def _with_settled_header(spec: FormatSpec, options: ReadOptions) -> FormatSpec | None:
    """If the header was in doubt before the keys were known, only their names can settle that."""
    if "doubt" not in spec.settings or not options.wants_order:
        return spec
    is_settled = names_all(json.loads(spec.settings["names"]), options.by)
    return _without(spec, "doubt") if is_settled else None


class Csv(CsvRows):
    names: ClassVar = {"csv": (".csv",), "tsv": (".tsv", ".tab")}
    options = (*KEY_OPTIONS, *_SHAPE_OPTIONS)
    is_table = True

    @classmethod
    def inspect(
        cls, name: str, files: Sequence[InputFile], options: ReadOptions, resources: Resources
    ) -> tuple[Format, list[Extent]]:
        texts = open_texts(files, options.encoding, detect_encoding, resources)
        spec, extents, scanned = Detection(cls, name, texts, options, resources).run()
        return cls(spec, scanned), extents

    @classmethod
    def in_place(cls, name: str, stored: Contents, options: ReadOptions) -> FormatSpec | None:
        is_reshaped = any(getattr(options, option) is not None for option in _SHAPE_OPTIONS)
        spec = None if is_reshaped else super().in_place(name, stored, options)
        return spec and _with_settled_header(spec, options)

    @classmethod
    def joined(cls, specs: Mapping[str, FormatSpec], notes: list[str]) -> FormatSpec:
        return joining.joined(specs)

    def for_keys(self, options: ReadOptions) -> FormatSpec:
        if spec := _with_settled_header(self.ordered(options), options):
            return spec
        raise InputError(f"line 1: {self.spec.settings['doubt']}")

    def weigh_keys(self, reader: Reader, threads: Threads) -> list[KeyEvidence]:
        return scan.weigh_keys(self, reader, threads)

    def with_evidence(self, each: Sequence[Sequence[KeyEvidence]]) -> FormatSpec | None:
        return scan.with_evidence(self, each)

    @classmethod
    def excerpt(cls, name: str, file: Reader, split: Split, options: ReadOptions) -> Excerpt | None:
        """Each gets the file's header. A cut inside quotes shows when the one before is read."""
        # Under --escape, a line end may belong to a cell that has no quotes.
        if options.escape or not is_utf8(file, options.encoding, detect_encoding):
            return None
        spec = likely_spec(name, file, options)
        span = cls(spec).span_of(file, split)
        stop = max(span.stop, len(spec.header))
        if not split.start:
            return Excerpt(range(stop))
        return Excerpt(range(max(span.start, len(spec.header)), stop), spec.header)

    def options_for_copy(self, options: ReadOptions) -> ReadOptions:
        settings, dialect = self.spec.settings, self.dialect
        if "empty" in settings:
            return super().options_for_copy(options)
        header_row = settings.get("header_row", None if self.column_names else 0)
        stored = {
            "delimiter": None if "doubt" in settings else dialect.delimiter,
            "quote": None if dialect.quote == '"' else dialect.quote or "none",
            "escape": dialect.escape or None,
            "comment": dialect.comment or None,
            "header_row": None if header_row is None else int(header_row),
        }
        unsaid = {name: one for name, one in stored.items() if getattr(options, name) is None}
        return msgspec.structs.replace(super().options_for_copy(options), **unsaid)

    @property
    def sorted_spec(self) -> FormatSpec:
        return _without(super().sorted_spec, *_DROPPED, "first_short_row")

    @property
    def read_as(self) -> str:
        settings, names = self.spec.settings, self.column_names
        if "empty" in settings:
            return f"{self.spec.name} with no rows"
        facts = [f"{self.spec.name} in {settings.get('encoding', 'utf-8')}"]
        facts += self.dialect.describe(len(names) != 1 and settings.get("widest") != "1")
        if not names:
            facts.append("no header")
        else:
            facts.append(
                f"header in line {settings['header_line']}"
                if "header_line" in settings
                else "a header"
            )
        if "row_names" in settings:
            facts.append("row names in column 1")
        dropped = [f"dropped {' and '.join(self._dropped())}"] if self._dropped() else []
        return "; ".join([", ".join(facts), *self.describe_keys(), *dropped])

    @property
    def notes(self) -> list[str]:
        settings = self.spec.settings
        notes = [f"dropped {dropped}" for dropped in self._dropped()]
        if "first_short_row" in settings and self.column_names:
            short_rows = counted(int(settings["short_rows"]), "row")
            notes.append(
                f"kept {short_rows} with fewer cells than the header, "
                f"starting at {settings['first_short_row']}; --comment drops lines that are notes"
            )
        return notes + [settings[name] for name in ("doubt",) if name in settings]

    def _dropped(self) -> list[str]:
        settings = self.spec.settings
        return [
            counted(int(settings[name]), noun)
            for name, noun in _DROPPED.items()
            if name in settings
        ]

    def has_column(self, name: str, extent: Extent) -> bool:
        return bool(columns_named(name, self.column_names))

    def fits_name(self, name: str) -> bool:
        has_tabs = self.dialect.delimiter == "\t"
        is_either = len(self.column_names) == 1 or "empty" in self.spec.settings
        by_separator = ("csv", "tsv") if is_either else ("tsv" if has_tabs else "csv",)
        return name in ("lines", self.spec.name, *by_separator)
