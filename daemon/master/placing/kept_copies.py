"""What the workers still have of an interrupted put, so that it need not be sent again.

It is taken on trust while the rest is sent. Each such copy is then checked against the hash of its
whole file, so an input that has changed only costs time.
"""

from collections.abc import Sequence

import numpy as np
import xxhash

from cdcnet.base.arrays import Flags, Ints
from cdcnet.base.errors import ProtocolError
from cdcnet.base.units import show_size
from cdcnet.daemon.master.queue.workers import JobWorkers
from cdcnet.model.dataset import StoredFile

_WHOLE = 1 << 61  # It is beyond the end of any file.


def put_key(fingerprint: str, cuts: Ints, holds: Flags, compress: bool) -> str:
    """It is the same for two puts that are likely to store the same bytes on the same workers."""
    facts = [fingerprint.encode(), cuts.tobytes(), holds.tobytes(), bytes([compress])]
    return xxhash.xxh3_64_hexdigest(b"".join(facts))[:12]


def by_node(nodes: Sequence[int], copies: Flags) -> dict[int, list[int]]:
    """The numbers of the marked files, for each node that has any."""
    each = zip(nodes, copies.T, strict=True)
    return {node: np.flatnonzero(held).tolist() for node, held in each if held.any()}


class KeptCopies:
    """Its tables go by file, and then by worker. They are empty until `take_up` is called."""

    def __init__(self, workers: JobWorkers, folder: str, nodes: Sequence[int], files: int) -> None:
        self._workers = workers
        self._folder = folder
        self._nodes = nodes
        self._sizes = np.zeros((files, len(nodes)), np.int64)  # These count stored bytes.

    @property
    def unchecked(self) -> Flags:
        return np.asarray((self._sizes > 0) & (self._sizes < _WHOLE))

    async def take_up(self, dataset: str, key: str, holds: Flags) -> None:
        workers = self._workers
        replies = await workers.ask(
            lambda node: workers[node].take_up(self._folder, dataset, key), self._nodes
        )
        found = np.zeros_like(holds)
        for worker, reply in enumerate(replies.values()):
            for number, size in reply:
                if number >= len(holds):
                    raise ProtocolError("a worker has kept a file that the put does not have")
                self._sizes[number, worker], found[number, worker] = size, True
        await self.drop(found & ~(holds & self.unchecked))
        if kept_bytes := int(self._sizes.sum()):
            self._workers.note(
                f"the workers still had {show_size(kept_bytes)} of replicas from an interrupted put"
            )

    def skipped(self, receivers: Flags) -> list[int]:
        """Returns how much of each file all its receivers have."""
        least: list[int] = np.where(receivers, self._sizes, _WHOLE).min(axis=1).tolist()
        return least if self._sizes.any() else []

    def continued(self) -> dict[int, list[int]]:
        """Returns the files of which each node has a start that is not checked yet."""
        return by_node(self._nodes, self.unchecked)

    async def drop_wrong(self, finished: Flags, files: Sequence[StoredFile]) -> Flags:
        """Check those of the `finished` copies that have a kept start. Returns the wrong ones."""
        if not self._sizes.any():
            return np.zeros_like(finished)
        wrong = self._live(finished & self.unchecked)
        replies = await self._workers.ask(
            lambda node: self._workers[node].inventory([self._folder], scrub=True),
            by_node(self._nodes, wrong),
        )
        for node, reply in replies.items():
            worker, found = self._nodes.index(node), set(reply[0])
            for file in files:
                if (
                    wrong[file.number, worker]
                    and StoredFile(file.number, file.size, file.hash) in found
                ):
                    wrong[file.number, worker] = False
        self._sizes[finished] = _WHOLE
        await self.drop(wrong)
        if wrong.any():
            self._workers.note("some of what they had was not this input, and was sent again")
        return wrong

    async def drop(self, copies: Flags) -> None:
        self._sizes[copies], dropped = 0, by_node(self._nodes, self._live(copies))
        await self._workers.ask(
            lambda node: self._workers[node].drop_files(self._folder, dropped[node]), dropped
        )

    def _live(self, copies: Flags) -> Flags:
        return np.asarray(copies & np.isin(self._nodes, self._workers.nodes))
