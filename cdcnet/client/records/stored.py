"""A dataset's records. Those on this host come from its disk, and the rest from a holder."""

import threading
import weakref
import zlib
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from functools import partial
from itertools import zip_longest
from pathlib import Path

import numpy as np

from cdcnet import formats
from cdcnet.base import blocks, zstd
from cdcnet.base.arrays import Ints, starts_of
from cdcnet.base.errors import BadRecordError, CdcError, InputError, NodeLostError, ReplicaError
from cdcnet.base.limits import MAX_BODY_BYTES, MIB
from cdcnet.base.tasks import gather
from cdcnet.base.text import warn
from cdcnet.client.background import BackgroundSession
from cdcnet.client.checked_file import unreadable
from cdcnet.client.cluster import identity_of
from cdcnet.client.connect import connect
from cdcnet.client.records.views import NO_NODE, HolderTable, Numbered, Placed
from cdcnet.client.session import Session
from cdcnet.formats.codec import Codec
from cdcnet.io import indexed
from cdcnet.io.indexed import IndexedFiles, Picked
from cdcnet.model.fields import DATASET_PREFIX
from cdcnet.model.reading import StoredColumns
from cdcnet.model.records import FormatSpec
from cdcnet.net.connect import Identity
from cdcnet.net.descriptors import receive_descriptors
from cdcnet.net.link import Link
from cdcnet.net.stream import is_local
from cdcnet.proto import messages

_STRETCHES = 101  # It is prime, so that they do not end where the holders' cycles do.
_BIASES = 0.05, 0.2  # In total variation, it allows at least the first and at most the second.
_OPENED_AHEAD_BYTES = 256 * MIB
_FETCHED_BYTES = 16 * MIB  # One call asks for about so many.
_MOST_SEARCHES = 2

_Parts = list[tuple[Ints, Picked]]


def is_spread(counts: Ints, holders: HolderTable) -> bool:
    """Whether each node has about its share of every stretch of the records."""
    starts = starts_of(counts)
    marks = np.linspace(0, starts[-1], _STRETCHES + 1)
    for node in np.setdiff1d(holders, [NO_NODE]):
        held = starts_of(counts * (holders == node).any(axis=1))
        each = np.diff(np.interp(marks, starts, held))
        by_chance = 0.4 / max(each.mean(), 1) ** 0.5  # A random choice of so few has this bias.
        if np.abs(each - each.mean()).sum() / 2 > np.clip(by_chance, *_BIASES) * held[-1]:
            return False
    return True


def open_dataset(identity: Identity, name: str, columns: Sequence[str]) -> "InDataset":
    async def number(session: Session) -> messages.Numbering:
        await session.await_writers([DATASET_PREFIX + name])
        return await session.through_restarts(
            lambda link: link.master.number_records(name, tuple(columns))
        )

    with ExitStack() as undo:
        background = undo.enter_context(closing(BackgroundSession(identity)))
        try:
            numbering = background.call(number)
        except BadRecordError as error:
            raise error.located(f"{DATASET_PREFIX}{name}, byte {error.offset} of a file") from None
        records = InDataset(identity, name, columns, numbering, background)
        undo.pop_all()
    return records


def _unpickled(
    files: tuple[Path, Path], name: str, columns: Sequence[str], numbering: messages.Numbering
) -> "InDataset":
    """It may be on another host now."""

    identity = identity_of(connect(files[0], cluster_key=files[1]))
    return InDataset(identity, name, columns, numbering, None)


class InDataset(Numbered):
    def __init__(
        self,
        identity: Identity,
        name: str,
        columns: Sequence[str],
        numbering: messages.Numbering,
        background: BackgroundSession | None,
    ) -> None:
        """The `background` has pinned the version. With none, it does so itself."""
        self._identity, self._name, self._numbering = identity, name, numbering
        self._of = StoredColumns(numbering.folder, tuple(columns))
        codec, self.batching = indexed.picking(_numbered(name, numbering.format), columns)
        table = np.frombuffer(zlib.decompress(numbering.table), "<i8").reshape(
            1 + numbering.copies, -1
        )
        self._starts, self._planned = starts_of(table[0]), table[1:].T.astype(np.int16)
        self.size, self.label = int(self._starts[-1]), DATASET_PREFIX + name
        self.fingerprint, self.workers = numbering.fingerprint, len(identity.hosts.workers)
        self._files = IndexedFiles(len(self._planned), codec.record_bytes)
        self._noted: set[int] = set()
        self._opening, self._is_closed = threading.Lock(), False
        self._keep(session := background or BackgroundSession(identity))
        self._nearby = numbering.nearby if background else session.call(self._find_nearby)
        session.on_each_new_master(partial(_pin, name, numbering.folder))
        self._use(self._planned)
        if is_spread(table[0], self._planned):
            self.placed = Placed(identity.hosts.digest, tuple(self._nearby))
        else:
            self.advice = [
                f"each holder of dataset {name} has long stretches of it, which would bias its "
                f"batches, so ranks fetch what they lack; `cdcctl put cdc:{name} {name} --r 2` "
                "spreads it, unless it is small"
            ]
        self._open_ahead(np.empty(0, np.int64))  # A loader's forks then find them open.

    def __reduce__(self) -> tuple[object, ...]:
        return _unpickled, (self._identity.files, self._name, self._of.columns, self._numbering)

    def close(self, waits: bool = True) -> None:
        self._is_closed = True
        self._background.close(waits)
        self._files = IndexedFiles(len(self._planned), 0)

    def holders(self, numbers: Ints) -> HolderTable:
        if not self.placed:
            return super().holders(numbers)
        return self._planned[self._starts.searchsorted(numbers, "right") - 1]

    def start(self, numbers: Ints) -> Callable[[], Picked]:
        if self._is_closed:
            raise InputError(f"the records of {self.label} are closed", "open them again")
        files = self._starts.searchsorted(numbers, "right") - 1
        rows, opened, fetching = numbers - self._starts[files], self._files, None
        if not opened.is_open[files].all():
            self._open_ahead(files)
            if len(far := np.flatnonzero(~opened.is_open[files])):
                fetching = self._own_session().submit(partial(self._fetch, far, files, rows))

        def finish() -> Picked:
            picked, failed = opened.read(files, rows)
            if not len(failed):
                return picked
            parts = [(np.arange(len(files)), picked)]
            if fetching:
                parts, failed = parts + fetching.result(), np.setdiff1d(failed, far, True)
            if len(failed):
                opened.forget(files[failed])
                parts += self._own_session().call(partial(self._fetch, failed, files, rows))
            return Picked.merged(parts, len(files))

        return finish

    def _keep(self, background: BackgroundSession) -> None:
        self._background = background
        weakref.finalize(self, background.close, False)

    def _own_session(self) -> BackgroundSession:
        """A fork has the files that were open, but no links."""
        if self._background.is_inherited:
            self._opening = threading.Lock()
            self._keep(BackgroundSession(self._identity))
        return self._background

    def _use(self, holders: HolderTable) -> None:
        """It starts afresh with these. Those on this host come first, and the rest in turn."""
        turns = (np.arange(holders.shape[1]) - np.arange(len(holders))[:, None]) % holders.shape[1]
        is_near = np.isin(holders, self._nearby)
        self._untried = np.take_along_axis(holders, np.lexsort([turns, ~is_near]), axis=1)
        self._may_open = is_near.any(axis=1) & ~self._files.is_open
        self._failures: dict[int, CdcError] = {}

    def _first_untried(self, files: Ints) -> Ints:
        untried = self._untried[files]
        return np.asarray(
            untried[np.arange(len(files)), (untried != NO_NODE).argmax(axis=1)], np.int64
        )

    def _open_ahead(self, files: Ints) -> None:
        """Open those of the files that are on this host, and some more while it is at that."""
        if len(files) and not self._may_open[files].any():
            return
        session = self._own_session()
        with self._opening:
            wanted, others = np.unique(files[self._may_open[files]]), np.flatnonzero(self._may_open)
            file_bytes = max(self._numbering.size // len(self._planned), 1)
            room = (indexed.most_open_files() - self._files.descriptors) // 2
            more = np.setdiff1d(others, wanted)[: _OPENED_AHEAD_BYTES // file_bytes]
            self._may_open[wanted] = self._may_open[more] = False
            if len(chosen := np.concatenate([wanted, more])[: max(room, 0)]):
                session.call(partial(self._open, chosen))

    # In the background.

    async def _find_nearby(self, session: Session) -> list[int]:
        pin = partial(_pin, self._name, self._of.folder)
        return (await session.through_restarts(pin)).nearby

    async def _open(self, files: Ints, session: Session) -> None:
        """What it cannot open is fetched."""
        nodes = self._first_untried(files)

        async def open_on(node: int) -> None:
            with suppress(NodeLostError, ReplicaError):
                if is_local((link := await session.link(node)).stream):
                    numbers = files[nodes == node].tolist()
                    address, token, segments = await link.worker.share_records(self._of, numbers)
                    shared = [(n, one) for n, one in zip(numbers, segments, strict=True) if one]
                    came = await receive_descriptors(address, token, 2 * len(shared))
                    owned = list(map(self._files.own, came))
                    for (number, segment), data, entry in zip(
                        shared, owned[::2], owned[1::2], strict=False
                    ):
                        self._files.add(number, segment, data, entry)

        await gather(open_on, np.intersect1d(nodes, self._nearby).tolist())

    async def _fetch(self, places: Ints, files: Ints, rows: Ints, session: Session) -> _Parts:
        parts: _Parts = []
        lacking, searches = np.zeros(len(files), bool), 0
        lacking[places] = True
        most = max(_FETCHED_BYTES * self.size // max(self._numbering.size, 1), 1)

        async def fetch_from(node: int) -> None:
            some = places[nodes == node][:most]
            try:
                picked, failed = await self._ask(await session.link(node), files[some], rows[some])
            except (NodeLostError, ReplicaError) as error:
                self._give_up(node, slice(None), error)
                return
            if len(failed):
                label = self._identity.hosts.label(node)
                why = ReplicaError(f"a replica on {label} is missing or corrupt")
                self._give_up(node, files[some[failed]], why)
            else:
                parts.append((some, picked))
                lacking[some] = False

        while len(places := np.flatnonzero(lacking)):
            if NO_NODE not in (nodes := self._first_untried(files[places])):
                await gather(fetch_from, np.unique(nodes).tolist())
            elif (searches := searches + 1) <= _MOST_SEARCHES:
                await self._search(session)
            else:
                raise unreadable(self._name, "; ".join(map(str, self._failures.values())))
        return parts

    async def _ask(self, link: Link, files: Ints, rows: Ints) -> tuple[Picked, Ints]:
        compress = self._numbering.may_compress and zstd.IS_AVAILABLE and not is_local(link.stream)
        numbers = files.astype("<i8").tobytes(), rows.astype("<i8").tobytes()
        is_compressed, body = await link.worker.read_records(self._of, *numbers, compress)
        if is_compressed:
            body = memoryview(b"".join(one.expand() for one in blocks.split(body, MAX_BODY_BYTES)))
        lengths = np.frombuffer(body, "<i8", len(files))
        data = np.frombuffer(body, np.uint8, offset=lengths.nbytes)
        return Picked(data, starts_of(lengths)), np.flatnonzero(lengths < 0)

    def _give_up(self, node: int, files: Ints | slice, why: CdcError) -> None:
        self._untried[files] = np.where(self._untried[files] == node, NO_NODE, self._untried[files])
        self._failures[node] = why
        if node not in self._noted:
            self._noted.add(node)
            warn([f"{why}; reading {self._name} goes on without it, if it can"])

    async def _search(self, session: Session) -> None:
        """Others may stand in for the holders, or those may be back."""
        look_up = partial(_pin, self._name, self._of.folder, part=None)
        rows = (file.holders for file in (await session.through_restarts(look_up)).files)
        self._use(np.array(list(zip_longest(*rows, fillvalue=NO_NODE)), np.int16).T)


async def _pin(name: str, folder: str, link: Link, part: int | None = 0) -> messages.Found:
    return await link.master.look_up(name, folder, part)


def _numbered(name: str, stored: FormatSpec) -> Codec:
    """Each line of JSON Lines stays a record, as checkpoints count it."""
    spec = formats.unordered(stored)
    try:
        formats.unordered(spec, numbers_records=True)
    except InputError as error:
        raise InputError(
            error.cause, f"{error.remedy}, to `cdcctl put cdc:{name} {name}`"
        ) from None
    return formats.open_codec(spec)
