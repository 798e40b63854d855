"""Which readings of a column are open, as a format's settings record it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field

from cdcnet.base.errors import InputError
from cdcnet.formats.keys.by import By
from cdcnet.formats.keys.cells import DATE_ORDERS, DECIMAL_MARKS, QUESTIONS, UTF8, CellKey
from cdcnet.model.options import ReadOptions

KEY_OPTIONS = ("reverse", "by", "null", "decimal", "date_order")


def given_settings(options: ReadOptions) -> dict[str, str]:
    """What the user has said about the values."""
    if options.decimal not in (None, *DECIMAL_MARKS):
        raise InputError("--decimal is . or ,")
    if options.date_order not in (None, *DATE_ORDERS):
        raise InputError("--date-order is dmy, mdy or ymd")
    given = {
        "decimal": options.decimal,
        "date_order": options.date_order,
        "null": json.dumps(options.null) if options.null else None,
    }
    return {name: value for name, value in given.items() if value}


def nulls_of(settings: Mapping[str, str]) -> list[str]:
    return list(json.loads(settings.get("null", "[]")))


def setting_for(kind: str, column: int | str) -> str:
    """Its value is the readings that the column's cells have left, with spaces between them."""
    return f"{'decimal' if kind == 'number' else 'date_orders'}:{column}"


@dataclass(frozen=True)
class Conventions:
    """How a table writes its values, as far as that is known."""

    settings: Mapping[str, str] = field(default_factory=dict)
    reverse: bool = False
    point_is_usual: bool = False  # so a comma counts as the decimal mark only where it is proved
    text: str = UTF8

    def key(self, by: By, column: int | str, label: str, usual_kind: str = "text") -> CellKey:
        kind = by.type or usual_kind
        readings = self.open_readings(kind, column)
        return CellKey(
            column, label, kind, by.descending != self.reverse, self.preferred(kind, readings)
        )

    def open_readings(self, kind: str, column: int | str) -> tuple[str, ...]:
        question = QUESTIONS.get(kind)
        if not question:
            return ("",) if kind == "time" else (self.text,)
        known = self.settings.get(question.setting) or self.settings.get(setting_for(kind, column))
        if known:
            return tuple(known.split())
        # Store version 1 chose between day and month first, with no thought of the year.
        if kind == "date" and (chosen := self.settings.get(f"date_order:{column}")):
            return chosen, "ymd"
        return question.readings

    def preferred(self, kind: str, readings: tuple[str, ...]) -> tuple[str, ...]:
        return (".",) if kind == "number" and self.point_is_usual and "." in readings else readings
