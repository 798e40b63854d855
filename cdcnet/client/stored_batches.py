"""The records of some stored files, in order. It goes on elsewhere when their holders fail."""

from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future
from contextlib import closing
from functools import partial
from itertools import islice
from typing import NamedTuple

from cdcnet.base.limits import MIB
from cdcnet.client.checked_file import CheckedFile, Holders, UnreadableError, unreadable
from cdcnet.client.session import Session
from cdcnet.client.transfer import home_of
from cdcnet.formats.batches import Batch, Batching
from cdcnet.formats.readers import MemoryReader, Reader
from cdcnet.model.dataset import StoredFile
from cdcnet.net.ranges import Fetched

_SMALL_FILE_BYTES = 2 * MIB  # These are fetched whole, and so many bytes of them together.
_RUNS_AHEAD = 3
_MOST_FAILURES_IN_A_ROW = 3


class Located(NamedTuple):
    folder: str
    files: Sequence[StoredFile]
    holders: Holders


def stored_batches(
    name: str, batching: Batching, locate: Callable[[bool], Located], size: int | None = None
) -> Generator[Batch, None, None]:
    """`locate` is asked at first, and again with True whenever a file could not be read."""
    pieces, waiting = [], 0
    with closing(_pieces(name, batching, locate)) as each:
        for piece in each:
            while len(piece):
                room = (size or len(piece)) - waiting
                pieces.append(piece[:room])
                waiting, piece = waiting + len(pieces[-1]), piece[room:]
                if waiting >= (size or 0):
                    yield batching.joined(pieces)
                    pieces, waiting = [], 0
    if pieces:
        yield batching.joined(pieces)


def _pieces(
    name: str, batching: Batching, locate: Callable[[bool], Located]
) -> Generator[Batch, None, None]:
    done = given = failures = 0  # It has given so many files, and so many records of the next.
    noted: set[int] = set()
    while True:
        folder, files, holders = locate(bool(failures))
        try:
            with closing(_opened(folder, files[done:], holders, batching)) as opened:
                for file in opened:
                    passed = 0
                    for piece in batching.batches(file):
                        holders.note_failures(name, noted)
                        if (passed := passed + len(piece)) > given:
                            yield piece[len(piece) - passed + given :]
                            given, failures = passed, 0
                    done, given = done + 1, 0
            return
        except UnreadableError as error:
            if (failures := failures + 1) == _MOST_FAILURES_IN_A_ROW:
                raise unreadable(name, error.cause) from None


def _runs(files: Sequence[StoredFile]) -> Iterator[Sequence[StoredFile]]:
    """Each is a large file, or some small ones."""
    first = size = 0
    for index, file in enumerate(files):
        if index and (size + file.size > _SMALL_FILE_BYTES):
            yield files[first:index]
            first, size = index, 0
        size += file.size
    if files:
        yield files[first:]


def _opened(
    folder: str, files: Sequence[StoredFile], holders: Holders, batching: Batching
) -> Generator[Reader, None, None]:
    """The next few are opened too, so that they are ready in time."""

    async def fetch(run: Sequence[StoredFile], session: Session) -> list[Reader]:
        found = [MemoryReader([b""])] * len(run)

        def keep(index: int, fetched: Fetched) -> None:
            found[index] = MemoryReader([fetched.plain])

        with holders.reading(session) as reader:
            await reader.read_all([home_of(folder, file, holders.nearby) for file in run], keep)
        return list(found)

    def start(run: Sequence[StoredFile]) -> CheckedFile | Future[list[Reader]]:
        if run[0].size > _SMALL_FILE_BYTES:
            return CheckedFile(holders, folder, run[0], batching.open_columns)
        return holders.background.submit(partial(fetch, run))

    starting = map(start, _runs(files))
    ahead = deque(islice(starting, _RUNS_AHEAD))
    try:
        while ahead:
            yield from ahead[0].result() if isinstance(ahead[0], Future) else [ahead[0]]
            ahead.extend(islice(starting, 1))
            if isinstance(finished := ahead.popleft(), CheckedFile):
                finished.close()
    finally:
        for one in ahead:
            if isinstance(one, CheckedFile):
                one.close()
