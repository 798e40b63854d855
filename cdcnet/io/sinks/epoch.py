"""An epoch: a shuffle's result, in files on the hosts of the ranks that are going to read them."""

from collections.abc import Collection
from typing import NamedTuple

from cdcnet.io.sinks.base import PartWriter, PieceFileWriter, Sink, Site
from cdcnet.io.sinks.committer import Committer, Result, Sent
from cdcnet.io.storage import NodeStorage, Storage
from cdcnet.model.fields import Folder, Node, Seed, Size
from cdcnet.model.job import Partitioner


class Wanted(NamedTuple):
    """Positions of the permutation, and the nodes where they would be best."""

    start: Size
    stop: Size
    nodes: tuple[Node, ...]


class EpochFile(NamedTuple):
    start: Size  # This is the position of its first record.
    records: Size
    is_wanted: bool


class EpochSink(Sink, frozen=True):
    kind = "epoch"
    is_made_ahead = True

    folder: Folder
    seed: Seed
    records: Size
    wanted: list[Wanted]
    files: tuple[EpochFile, ...] = ()  # An attempt has them, in the order of its workers.

    @property
    def site(self) -> Site:
        return "workers"

    def wanted_nodes(self, partitioner: Partitioner | None) -> Collection[int]:
        return {one.nodes[0] for one in self.wanted if len(one.nodes) == 1}

    def committer(self, storage: Storage) -> Committer:
        return _Keeping(self.folder)

    def open_part(
        self, storage: NodeStorage, attempt: str, number: int, partitioner: Partitioner | None
    ) -> PartWriter:
        """The files are not compressed, as each is read just once, and mostly on this host."""
        return PieceFileWriter(
            storage,
            attempt,
            lambda part: part if self.files[part].is_wanted else None,
            may_compress=False,
        )


class _Keeping(Committer):
    def __init__(self, folder: str) -> None:
        self._folder = folder

    def send(self, token: bytes, result: Result) -> Sent:
        result.keep_as(self._folder)
        return Sent()
