"""How the input was written, so that the output is written the same way."""

from collections.abc import Mapping
from typing import Self

import msgspec

_SETTING = "manner"  # Released stores have the options under this key.


class WriterOptions(msgspec.Struct, frozen=True):
    """Stored in manifests, so it only ever grows."""

    codecs: list[str]  # Each leaf of the schema has one.
    decimals_are_integers: bool = False
    timestamps_are_int96: bool = False  # as Spark and Impala write them
    int96_unit: str = "ns"  # in which those are read
    microsecond_columns: list[int] = []  # These are read in that unit, whatever the others need.
    # The file has this beside the metadata of its schema.
    other_metadata: list[tuple[bytes, bytes]] = []
    # The order of a dictionary column's values has a meaning.
    categories: dict[int, list[bytes]] = {}
    annotations: dict[str, bytes] = {}  # These mark the types that Arrow lacks.
    few_valued: list[int] = []  # leaves that take less time to read as a dictionary and indices
    adds_index: bool = False  # The last column is a pandas index that files may keep as a range.

    @classmethod
    def of(cls, settings: Mapping[str, str]) -> Self:
        return msgspec.json.decode(settings[_SETTING], type=cls)

    def settings(self) -> dict[str, str]:
        return {_SETTING: msgspec.json.encode(self).decode()}
