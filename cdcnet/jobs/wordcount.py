"""How often each whitespace-separated word occurs."""

from collections import Counter
from collections.abc import Iterable, Sequence


def map_batch(lines: Sequence[str]) -> Iterable[tuple[str, int]]:
    return Counter(" ".join(lines).split()).items()


def reduce(word: str, counts: Iterable[int]) -> int:
    return sum(counts)
