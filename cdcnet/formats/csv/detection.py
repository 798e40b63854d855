"""From CSV files to the one way of reading them that fits.

The first rows rank the separators. The best are then tried on all the input, each with its ways
of quoting, and the one with the fewest irregular rows wins.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass

import msgspec

from cdcnet.base.errors import BadRecordError, InputError
from cdcnet.base.limits import MAX_RECORD_BYTES
from cdcnet.base.scratch import Resources
from cdcnet.formats.csv._scan import Trait
from cdcnet.formats.csv.dialect import Dialect, candidates
from cdcnet.formats.csv.heading import Heading, find_heading
from cdcnet.formats.csv.rows import CsvRows
from cdcnet.formats.keys.by import By
from cdcnet.formats.keys.cells import QUESTIONS, Cells
from cdcnet.formats.keys.evidence import weigh
from cdcnet.formats.keys.readings import setting_for
from cdcnet.formats.readers import FileReader, Reader
from cdcnet.formats.text import files as text_files
from cdcnet.formats.text.files import UTF8_BOM, TextFile
from cdcnet.formats.text.scan import TableScan, scan_table, settle_readings
from cdcnet.model.options import ReadOptions
from cdcnet.model.records import Extent, FormatSpec

_FIRST_HEAD_BYTES = 64 * 1024
_ENOUGH_LINES = 50
_NOTED_COLUMNS = 200
_COUNTED = {"blank_rows": Trait.BLANK, "comments": Trait.COMMENT, "short_rows": Trait.SHORT}


@dataclass(frozen=True)
class _Head:
    """The top of a file, far enough to go well past its comments."""

    mark: bytes
    data: bytes  # with a last line end, if it is the whole file
    line_end: bytes

    @classmethod
    def of(cls, text: TextFile | Reader, options: ReadOptions) -> "_Head":
        size = _FIRST_HEAD_BYTES
        prefix = (options.comment or "#").encode(errors="surrogateescape")
        while size < min(text.size, 2 * MAX_RECORD_BYTES):
            lines = text.read(0, size).splitlines()
            filled = sum(bool(line.strip()) and not line.startswith(prefix) for line in lines)
            if filled > _ENOUGH_LINES + (options.header_row or 0):
                break
            size *= 4
        data = bytes(text.read(0, size))
        found = CsvRows.line_ends.search(data)
        line_end = found[0] if found else b"\n"
        if size >= text.size and not data.endswith((b"\r", b"\n")):
            data += line_end
        mark = UTF8_BOM if data.startswith(UTF8_BOM) else b""
        return cls(mark, data[len(mark) :], line_end)

    @property
    def is_blank(self) -> bool:
        return not self.data.strip()


def likely_spec(name: str, file: Reader, options: ReadOptions) -> FormatSpec:
    """The dialect and the header, as far as the first rows show them."""
    head = _Head.of(file, options)
    dialects = [ways[0] for ways in candidates(name, options, head.data)]
    headings = (find_heading(one, head.data, options.header_row, ()) for one in dialects)
    heading = max(headings, key=lambda heading: heading.fit)
    settings = {"names": json.dumps(heading.names), "usual_width": str(heading.width)}
    header = head.mark + head.data[: heading.end]
    return FormatSpec(name, header=header, settings=heading.dialect.settings() | settings)


@dataclass(frozen=True)
class Trial:
    """All the input, read in one dialect."""

    heading: Heading
    spec: FormatSpec
    extents: list[Extent]
    found: TableScan
    error: InputError | None

    @property
    def irregularity(self) -> tuple[int, ...]:
        counts, dialect = self.found.counts, self.heading.dialect
        # Lines that are each a whole row are rows, even where stray quotes happen to pair up.
        could_be_rows = dialect.may_lack_quotes and self.heading.width > 1
        multiline = counts[Trait.MULTILINE] if could_be_rows else 0
        return bool(self.error), counts[Trait.SHORT], counts[Trait.LOOSE], multiline


class Detection:
    def __init__(
        self,
        kind: type[CsvRows],
        name: str,
        texts: Sequence[TextFile],
        options: ReadOptions,
        resources: Resources,
    ) -> None:
        self._kind = kind
        self._name, self._texts, self._options, self._resources = name, texts, options, resources

    def run(self) -> tuple[FormatSpec, list[Extent], TableScan | None]:
        # The largest file shows most, and is the same in whatever order they were named.
        for text in sorted(self._texts, key=lambda text: -text.size):
            head = _Head.of(text, self._options)
            dialects = candidates(self._name, self._options, head.data)
            if not head.is_blank:
                trial = self._choose(text, head, dialects)
                return self._finished(trial), trial.extents, trial.found
        settings = {"delimiter": ",", "names": "[]", "empty": ""}
        extents = [Extent(str(text.path), text.size, text.size) for text in self._texts]
        return FormatSpec(self._name, settings=settings), extents, None

    def _heading(self, dialect: Dialect, head: _Head, keys: Sequence[str]) -> Heading:
        return find_heading(dialect, head.data, self._options.header_row, keys)

    def _choose(self, text: TextFile, head: _Head, dialects: list[list[Dialect]]) -> Trial:
        has_quotes = (self._options.quote or '"').encode() in head.data
        fits = [
            max(
                self._heading(way, head, self._options.by).fit
                for way in ways[: None if has_quotes else 1]
            )
            for ways in dialects
        ]
        trials: list[Trial] = []
        for ways in (ways for ways, fit in zip(dialects, fits, strict=True) if fit == max(fits)):
            trials.append(self._best_quoting(text, head, ways))
            if trials[-1].heading.width <= 1 and not trials[-1].error:
                return trials[-1]  # with one column, any separator that is absent will do
        best, *others = sorted(trials, key=lambda trial: trial.irregularity)
        if best.error:
            raise best.error
        if others and others[0].irregularity == best.irregularity:
            raise InputError(
                f"{text.label}, line 1: it reads as well with {best.heading.dialect.delimiter!r} "
                f"as with {others[0].heading.dialect.delimiter!r} between its cells",
                "say which with --delimiter",
            )
        return best

    def _best_quoting(self, text: TextFile, head: _Head, ways: Sequence[Dialect]) -> Trial:
        usual = best = self._try(text, self._heading(ways[0], head, self._options.by))
        for dialect in ways[1:] if usual.error or usual.found.counts[Trait.QUOTED] else ():
            if not any(best.irregularity):
                break
            other = self._try(text, self._heading(dialect, head, self._options.by))
            # A damaged file must not pass as one with other quoting and ragged rows.
            is_credible = not (other.error or (usual.error and any(other.irregularity)))
            if is_credible and other.irregularity < best.irregularity:
                best = other
        return best

    def _try(self, text: TextFile, heading: Heading) -> Trial:
        try:
            spec, extents = self._table(text, heading)
            rows = self._kind(self._kind(spec).ordered(self._options))
        except InputError as error:
            return Trial(heading, FormatSpec(self._name), [], TableScan([]), error)
        with FileReader(extents) as reader:
            found = scan_table(rows, reader, self._resources.threads)
        fault = found.error and text_files.located(self._texts, extents, found.error)
        return Trial(heading, rows.spec, extents, found, fault)

    def _table(self, model: TextFile, heading: Heading) -> tuple[FormatSpec, list[Extent]]:
        """Each file's rows start below a header like the model's."""
        options, extents, headers, filled = self._options, [], [], []
        if options.header_row != 0 and not heading.names:
            raise InputError(
                f"{model.label}, line 1: it has no header row",
                "check --header-row, and look for a quote that is never closed",
            )
        if heading.doubt and options.wants_order:
            raise InputError(f"{model.label}, line 1: {heading.doubt}")
        for text in self._texts:
            head = _Head.of(text, options)
            if head.is_blank:
                extents.append(Extent(str(text.path), text.size, text.size))
                continue
            names = [name for name in heading.names if name]
            own = heading if text is model else self._heading(heading.dialect, head, names)
            if [*filter(None, own.names[:1]), *own.names[1:]] != [
                *filter(None, heading.names[:1]),
                *heading.names[1:],
            ]:
                one, other = (file.label for file in self._texts if file in (model, text))
                raise InputError(
                    f"{other} has another header or separator than {one}",
                    "sort them apart, or use --no-header if they have none",
                )
            extents.append(text.extent(len(head.mark) + own.end, CsvRows.line_ends, head.line_end))
            headers.append(
                (head.mark + head.data[: own.end], len(head.data[: own.start].splitlines()))
            )
            filled.append(text)
        header, lines_above = headers[0]
        settings = heading.dialect.settings() | text_files.encoding_settings(filled)
        settings["names"] = json.dumps(heading.names)
        facts = {
            "header_line": lines_above + 1 if heading.names else None,
            "header_row": options.header_row,
            "usual_width": None if heading.names else heading.width,
            "row_names": "" if heading.has_row_names else None,
            "doubt": heading.doubt or None,
        }
        settings |= {name: str(fact) for name, fact in facts.items() if fact is not None}
        return FormatSpec(self._name, header=header, settings=settings), extents

    def _finished(self, trial: Trial) -> FormatSpec:
        rows, found = self._kind(trial.spec), trial.found
        settings = trial.spec.settings | {
            name: str(found.counts[trait])
            for name, trait in _COUNTED.items()
            if found.counts[trait]
        }
        if Trait.SHORT in found.firsts:
            position = text_files.describe_position_in(
                self._texts, trial.extents, found.firsts[Trait.SHORT]
            )
            settings["first_short_row"] = position
        if not trial.heading.names and found.widest:
            settings["widest"] = str(found.widest)
        if not self._options.wants_order:
            settings |= _readings_left(rows, trial.heading)
        with FileReader(trial.extents) as reader:
            try:
                settings |= settle_readings(rows, reader, found)
            except BadRecordError as error:
                raise text_files.located(self._texts, trial.extents, error) from None
        return msgspec.structs.replace(trial.spec, settings=settings)


def _readings_left(rows: CsvRows, heading: Heading) -> dict[str, str]:
    """What the first rows rule out, for the sorts of a stored table, whose keys are not known."""
    settings = {}
    for column in range(min(heading.width, _NOTED_COLUMNS)):
        cells = Cells.of_strings([row[column] for row in heading.body if column < len(row)])
        for kind, question in QUESTIONS.items():
            key = rows.conventions.key(By("", kind), column, "")
            left = weigh(key, question.readings, cells).readings
            if 0 < len(left) < len(question.readings):
                settings[setting_for(kind, column)] = " ".join(left)
    return settings
