"""Thrift's compact protocol, as far as a Parquet footer uses it. It needs no schema."""

from collections.abc import Iterator
from typing import Any, NamedTuple

TRUE, FALSE, BYTE, I16, I32, I64, DOUBLE, BINARY, LIST, SET, MAP, STRUCT = range(1, 13)
_FIXED_BYTES = {TRUE: 1, FALSE: 1, BYTE: 1, DOUBLE: 8}
_LONG_LIST = 15
_LONGEST_STEP = 15  # between the numbers of two fields, for the second to be left out


class Value(NamedTuple):
    """An int, bytes, a Struct, or for a list a Value with its items' type and a list of them."""

    type: int
    content: Any


Struct = dict[int, Value]


class _Reader:
    def __init__(self, data: bytes) -> None:
        self._data = data
        self._at = 0

    def struct(self, last_list: int | None = None) -> Struct:
        fields: Struct = {}
        number = 0
        while head := self._byte():
            step, kind = divmod(head, 16)
            number = number + step if step else self._integer()
            if number == last_list and kind == LIST:
                return fields | {number: Value(kind, Value(*self._items()))}
            fields[number] = Value(kind, None if kind in (TRUE, FALSE) else self._content(kind))
        return fields

    def _content(self, kind: int) -> Any:
        if kind in (I16, I32, I64):
            return self._integer()
        if kind == STRUCT:
            return self.struct()
        if kind in (LIST, SET):
            item_kind, items = self._items()
            return Value(item_kind, list(items))
        length = self._varint() if kind == BINARY else _FIXED_BYTES[kind]
        self._at += length
        return self._data[self._at - length : self._at]

    def _items(self) -> tuple[int, Iterator[Any]]:
        count, kind = divmod(self._byte(), 16)
        count = self._varint() if count == _LONG_LIST else count
        return kind, (self._content(kind) for _ in range(count))

    def _byte(self) -> int:
        self._at += 1
        return self._data[self._at - 1]

    def _varint(self) -> int:
        value = shift = 0
        while (byte := self._byte()) >= 0x80:
            value, shift = value | (byte & 0x7F) << shift, shift + 7
        return value | byte << shift

    def _integer(self) -> int:
        zigzag = self._varint()
        return zigzag >> 1 ^ -(zigzag & 1)


class _Writer:
    def __init__(self) -> None:
        self.data = bytearray()

    def struct(self, fields: Struct) -> None:
        previous = 0
        for number, (kind, content) in sorted(fields.items()):
            if number - previous <= _LONGEST_STEP:
                self.data.append((number - previous) * 16 + kind)
            else:
                self.data.append(kind)
                self._content(I16, number)
            if kind not in (TRUE, FALSE):
                self._content(kind, content)
            previous = number
        self.data.append(0)

    def _content(self, kind: int, content: Any) -> None:
        if kind in (I16, I32, I64):
            self._varint(content << 1 ^ content >> 63)
        elif kind == STRUCT:
            self.struct(content)
        elif kind in (LIST, SET):
            item_kind, items = content
            self.data.append(min(len(items), _LONG_LIST) * 16 + item_kind)
            if len(items) >= _LONG_LIST:
                self._varint(len(items))
            for item in items:
                self._content(item_kind, item)
        else:
            if kind == BINARY:
                self._varint(len(content))
            self.data += content

    def _varint(self, value: int) -> None:
        while value >= 0x80:
            self.data.append(value & 0x7F | 0x80)
            value >>= 7
        self.data.append(value)


def decode(data: bytes, last_list: int | None = None) -> Struct:
    """It stops at the field `last_list`, whose items are decoded only as they are taken."""
    return _Reader(data).struct(last_list)


def encode(fields: Struct) -> bytes:
    writer = _Writer()
    writer.struct(fields)
    return bytes(writer.data)
