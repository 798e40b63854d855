"""The documents in which each word occurs. A line is a document's name, a tab and its text."""

import re
from collections.abc import Iterable, Iterator

from cdcnet.engine.programs.cells import text_of

_WORD = re.compile(r"\w+")


def map(record: object) -> Iterator[tuple[str, str]]:
    line = text_of(record)
    document, tab, text = line.partition("\t")
    if line.strip() and not tab:
        raise ValueError(
            f"the line {line[:60]!r} has no tab between a document's name and its text"
        )
    # A dict, since the order of a set differs from one process to the next.
    for word in dict.fromkeys(_WORD.findall(text.casefold())):
        yield word, document


def reduce(word: str, documents: Iterable[str]) -> list[str]:
    return sorted(set(documents))
