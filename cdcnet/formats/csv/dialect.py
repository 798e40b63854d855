"""How a CSV file separates, quotes and escapes its cells, and which ways the options leave open."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

from cdcnet.base._spans import Spans
from cdcnet.base.arrays import Buffer, starts_of
from cdcnet.base.errors import InputError
from cdcnet.formats.csv._scan import Scanner
from cdcnet.model.options import ReadOptions

WHITESPACE = "whitespace"
_DETECTED_SEPARATORS = (",", ";", "\t", "|", "\x01")
_ALWAYS_QUOTED = (",", ";")  # they occur in ordinary text, so their writers have to quote
_SHOWN_SEPARATORS = {"\t": "tabs", WHITESPACE: "blanks"}
_ONE_CHARACTER = re.compile(r"[\x01-\x09\x0b\x0c\x0e-\x7f]")


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    quote: str = '"'  # like the next two, empty for none
    escape: str = ""
    comment: str = ""
    escapes_bare: bool = False  # also outside quotes
    padded: bool = False  # a space follows each separator

    @classmethod
    def of(cls, settings: Mapping[str, str]) -> Self:
        texts = {
            name: settings[name] for name in ("quote", "escape", "comment") if name in settings
        }
        flags = {name: name in settings for name in ("escapes_bare", "padded")}
        return cls(settings["delimiter"], **texts, **flags)  # type: ignore[arg-type]

    def settings(self) -> dict[str, str]:
        texts = {"escape": self.escape, "comment": self.comment}
        flags = {"escapes_bare": self.escapes_bare, "padded": self.padded}
        return (
            {"delimiter": self.delimiter, "quote": self.quote}
            | {name: text for name, text in texts.items() if text}
            | {name: "" for name, is_set in flags.items() if is_set}
        )

    @property
    def may_lack_quotes(self) -> bool:
        return self.delimiter not in _ALWAYS_QUOTED

    @cached_property
    def scanner(self) -> Scanner:
        separators = " \t" if self.delimiter == WHITESPACE else self.delimiter
        texts = (separators, self.quote, self.escape, self.comment)
        one, two, three, four = (text.encode(errors="surrogateescape") for text in texts)
        return Scanner(one, two, three, four, self.padded, self.escapes_bare)

    def split(self, data: Buffer) -> tuple[list[int], list[list[str]]]:
        """The end and the cells of each whole row. Blank rows and comments have no cells."""
        found = self.scanner.scan(data, True, 0, None)
        cells = Spans([found.text], lengths=found.cell_lengths[0]).strings()
        firsts = starts_of(found.widths).tolist()
        return found.ends.tolist(), [cells[first:end] for first, end in pairwise(firsts)]

    def describe(self, has_columns: bool) -> list[str]:
        separator = _SHOWN_SEPARATORS.get(self.delimiter, repr(self.delimiter))
        facts = [f"{separator} between cells" if has_columns else "one column"]
        if self.quote != '"':
            facts.append(f"quoted with {self.quote}" if self.quote else "no quoting")
        if self.escape:
            facts.append(f"escaped with {self.escape}")
        return facts


def _delimiters(name: str, options: ReadOptions, head: bytes) -> tuple[str, ...]:
    if (given := options.delimiter) is not None:
        given = {"tab": "\t", "\\t": "\t"}.get(given, given)
        if given != WHITESPACE and (not _ONE_CHARACTER.fullmatch(given) or given == '"'):
            raise InputError(
                "--delimiter is one ASCII character other than a quote, or tab, or whitespace"
            )
        return (given,)
    if name == "tsv":
        return ("\t",)
    if hint := re.match(rb'"?sep=([\t -~])"?\s*[\r\n]', head):  # Excel's own first line
        return (hint[1].decode(),)
    taken = (options.quote, options.escape)
    return tuple(one for one in _DETECTED_SEPARATORS if one not in taken)


def _check(options: ReadOptions) -> None:
    if options.quote not in (None, "none") and not _ONE_CHARACTER.fullmatch(options.quote or ""):
        raise InputError("--quote is one ASCII character, or the word none")
    if options.escape is not None and not _ONE_CHARACTER.fullmatch(options.escape):
        raise InputError("--escape is one ASCII character, such as a backslash")
    if options.comment is not None and not re.fullmatch(r"[^\r\n]+", options.comment):
        raise InputError("--comment is what such a line starts with, such as #")
    if (options.header_row or 0) < 0:
        raise InputError("--header-row counts from 1, and 0 means that there is no header")


def _quotings(usual: Dialect, options: ReadOptions) -> list[Dialect]:
    if usual.delimiter in (options.quote, options.escape):
        raise InputError("--quote and --escape cannot be the separator", "choose others")
    if options.escape not in (None, usual.quote):
        # Spark escapes only inside quotes, and databases do so everywhere.
        escaped = replace(usual, escape=options.escape or "", escapes_bare=True)
        ways = [escaped, replace(escaped, escapes_bare=False)]
    elif options.escape is None and usual.quote and "\\" not in (usual.quote, usual.delimiter):
        ways = [usual, replace(usual, escape="\\")]
    else:
        ways = [usual]
    if options.quote is None and usual.may_lack_quotes:
        ways.insert(1, replace(ways[0], quote=""))
    return ways


def candidates(name: str, options: ReadOptions, head: bytes) -> list[list[Dialect]]:
    """For each separator that is possible, its ways of quoting, with the most usual first."""
    _check(options)
    quote = "" if options.quote == "none" else options.quote or '"'
    return [
        _quotings(Dialect(delimiter, quote, comment=options.comment or ""), options)
        for delimiter in _delimiters(name, options, head)
    ]
