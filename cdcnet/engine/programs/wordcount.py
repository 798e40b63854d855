"""How often each whitespace-separated word occurs."""

from collections import Counter
from collections.abc import Iterable, Sequence

from cdcnet.engine.programs.cells import text_of


def map_batch(records: Sequence[object]) -> Iterable[tuple[str, int]]:
    lines = [record if isinstance(record, str) else text_of(record) for record in records]
    return Counter(" ".join(lines).split()).items()


def reduce(word: str, counts: Iterable[int]) -> int:
    return sum(counts)
