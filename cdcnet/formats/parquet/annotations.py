"""Parquet's types that Arrow lacks, such as ENUM, INTERVAL and VARIANT.

Their values travel as the bytes or structs that pyarrow makes of them. The input's annotations are
then put back into the output's schema, so that other readers see the same types in both.
"""

from collections.abc import Iterator, Mapping, Sequence

from cdcnet.formats.parquet import thrift
from cdcnet.formats.parquet.thrift import Struct

# Numbers from parquet.thrift.
_PHYSICAL, _NAME, _CHILDREN, _CONVERTED, _LOGICAL = 1, 4, 5, 6, 10  # fields of SchemaElement
_INTERVAL = 21
_LOST_CONVERTED = (4, 20, _INTERVAL)  # ENUM and BSON too
_LOST_LOGICAL = (4, 7, 13)  # ENUM, TIME with its zone, and BSON
_FIRST_NEW_LOGICAL = 16  # VARIANT, GEOMETRY and whatever follows


def _placed(schema: Sequence[Struct]) -> Iterator[tuple[str, Struct]]:
    """Each element with a position that it also has in the output, whose lists may be deeper."""
    leaves = 0
    for element in schema[1:]:
        if _CHILDREN in element and element[_CHILDREN].content:
            yield f"{leaves} {element[_NAME].content.hex()}", element
        else:
            yield str(leaves), element
            leaves += 1


def _is_lost(element: Struct) -> bool:
    logical = element[_LOGICAL].content if _LOGICAL in element else ()
    return any(kind in _LOST_LOGICAL or kind >= _FIRST_NEW_LOGICAL for kind in logical) or (
        _CONVERTED in element and element[_CONVERTED].content in _LOST_CONVERTED
    )


def find(schema: Sequence[Struct]) -> dict[str, bytes]:
    kept = (_PHYSICAL, _CONVERTED, _LOGICAL)
    return {
        position: thrift.encode({field: element[field] for field in kept if field in element})
        for position, element in _placed(schema)
        if _is_lost(element)
    }


def restore(schema: Sequence[Struct], found: Mapping[str, bytes]) -> None:
    for position, element in _placed(schema):
        if position in found:
            fields = thrift.decode(found[position])
            if fields.get(_PHYSICAL) == element.get(_PHYSICAL):
                element.update(fields)


def is_interval(leaf: int, found: Mapping[str, bytes]) -> bool:
    fields = thrift.decode(found[str(leaf)]) if str(leaf) in found else {}
    return _CONVERTED in fields and fields[_CONVERTED].content == _INTERVAL
