"""How many records a file has, for an operation that numbers the records of the input."""

from collections.abc import Callable

from cdcnet.formats.codec import Codec
from cdcnet.formats.pieces import PieceReader, whole_pieces


def count_records(
    codec: Codec,
    piece_reader: PieceReader,
    file: range,
    check_cancelled: Callable[[], None],
) -> int:
    if (known := piece_reader.count(file)) is not None:
        return known
    return sum(whole_pieces(piece_reader, file, lambda one: codec.bare(one).count, check_cancelled))
