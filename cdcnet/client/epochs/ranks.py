"""Which rank a process is, and what PyTorch's process group tells of the others.

Ranks only leave notes in the group's store. None waits for another to read, so they may draw from
their datasets in any order.
"""

import json
import multiprocessing
import os
import sys
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta
from math import inf
from numbers import Real
from typing import Any, NamedTuple

from cdcnet.base.errors import InputError, JobError
from cdcnet.base.limits import MAX_PARTS, MAX_WORKERS
from cdcnet.base.text import warn
from cdcnet.client.options import whole_number
from cdcnet.client.records.views import Numbered
from cdcnet.model.reading import digest_of

RankHosts = Sequence[tuple[int, ...]]  # Each rank has the nodes on its host.

_USUAL_TIMEOUT_S = 600.0
_MOST_TIMEOUT_S = 1e6
_made: Counter[object] = Counter()  # Ranks tell which of theirs belong together by their order.


def _group() -> Any:
    """A process that has not imported PyTorch has none."""
    distributed = sys.modules.get("torch.distributed")
    return (
        distributed
        if distributed and distributed.is_available() and distributed.is_initialized()
        else None
    )


def _in_loader_worker() -> bool:
    data = sys.modules.get("torch.utils.data")
    return bool(data and data.get_worker_info())


def _checked(rank: object, world_size: object) -> tuple[int, int]:
    ranks = whole_number("world_size", world_size, 1, MAX_PARTS)
    return whole_number("rank", rank, 0, ranks - 1), ranks


class Ranks:
    def __init__(
        self,
        records: Numbered,
        terms: Mapping[str, object],
        rank: int | None,
        world_size: int | None,
        hosts: Iterable[int] | None,
        timeout: float | None,
    ) -> None:
        """All must agree on the `terms`, and on the hosts if they give those."""
        if timeout is not None and not (isinstance(timeout, Real) and 0 < float(timeout) <= inf):
            raise InputError(f"timeout must be a number of seconds above 0, not {timeout!r:.60}")
        self._timeout_s = min(timeout or _USUAL_TIMEOUT_S, _MOST_TIMEOUT_S)
        self._given = None if rank is None and world_size is None else _checked(rank, world_size)
        if not (hosts is None or isinstance(hosts, Iterable)):
            raise InputError(f"hosts must be a list with each rank's worker, not {hosts!r:.60}")
        most = records.workers or MAX_WORKERS
        self._given_hosts = (
            None if hosts is None else [whole_number("hosts", one, 0, most) for one in hosts]
        )
        self._records, self._is_local = records, bool(terms["local"] and terms.get("shuffle", True))
        self._terms = {"version": records.fingerprint, **terms, "hosts": self._given_hosts}
        _made[key := (records.label, terms.get("shuffle"), self._given)] += 1
        self._key = digest_of(key[:2], _made[key])
        self._known: _Known | None = None
        self._announced_by, self._has_advised = 0, False
        self.announce()

    @property
    def place(self) -> tuple[int, int]:
        """The rank and the world size."""
        if known := self._of_owner():
            return known.place
        if self._given or (group := _group()):
            return self._given or (group.get_rank(), group.get_world_size())
        rank, world_size = os.environ.get("RANK", ""), os.environ.get("WORLD_SIZE", "")
        is_set = rank.isdecimal() and world_size.isdecimal()
        return _checked(int(rank), int(world_size)) if is_set else (0, 1)

    def announce(self) -> None:
        """Leave this rank's terms before its host, so that whoever sees all hosts sees those."""
        (rank, ranks), placed = self.place, self._records.placed
        if self._given_hosts is not None and ranks > 1 and len(self._given_hosts) != ranks:
            raise InputError(
                f"hosts has {len(self._given_hosts)} workers for {ranks} ranks", "give one for each"
            )
        if self._is_local and ranks > 1 and not (self._has_advised or _in_loader_worker()):
            self._has_advised = True
            warn(self._records.advice)
        if self._announced_by != owner_pid() and (store := self._store()):
            self._announced_by = owner_pid()
            store.append(f"cdcnet/{ranks}/{self._key}", json.dumps([rank, self._terms]) + "\n")
            if placed:
                store.compare_set(
                    f"cdcnet/{ranks}/{placed.cluster}/{rank}", "", json.dumps(placed.nearby)
                )

    def settle(self) -> RankHosts:
        """Returns no hosts unless records are dealt by their holders. Raises if ranks disagree."""
        if known := self._of_owner():
            return known.hosts
        self.announce()
        place, store = self.place, self._store()
        if not (self._known and self._known[:3] == (os.getpid(), bool(store), place)):
            hosts = self._find_hosts(place[1], store)
            if store:
                self._require_agreement(store.get(f"cdcnet/{place[1]}/{self._key}"))
            self._known = _Known(os.getpid(), bool(store), place, hosts)
        return self._known.hosts

    def _of_owner(self) -> "_Known | None":
        """A loader's worker goes by what its rank found, unless that has joined a group since."""
        known = self._known
        is_owners = known and _in_loader_worker() and known.pid == owner_pid()
        return known if known and is_owners and (known.had_store or not _group()) else None

    def _store(self) -> Any:
        """That of the process group, if the ranks are in it. A fork needs its own connection."""
        if not ((group := _group()) and 1 < self.place[1] <= group.get_world_size()):
            return None
        store = group.distributed_c10d._get_default_store()
        return store.clone() if _in_loader_worker() else store

    def _find_hosts(self, ranks: int, store: Any) -> RankHosts:
        if not ((placed := self._records.placed) and self._is_local and ranks > 1):
            return []
        if self._given_hosts is not None:
            return [(node,) for node in self._given_hosts]
        if not store:
            return [
                (1 + rank * min(self._records.workers, ranks) // ranks,) for rank in range(ranks)
            ]
        keys = [f"cdcnet/{ranks}/{placed.cluster}/{rank}" for rank in range(ranks)]
        try:
            store.wait(keys, timedelta(seconds=self._timeout_s))
        except RuntimeError:
            silent = [str(rank) for rank, key in enumerate(keys) if not store.check([key])]
            raise JobError(
                f"rank {', '.join(silent[:8])} of {ranks} has not opened {self._records.label} in "
                f"{self._timeout_s:g} s, so its host is unknown",
                "open it on every rank, or give `hosts`",
            ) from None
        return [tuple(json.loads(one)) for one in store.multi_get(keys)]

    def _require_agreement(self, notes: bytes) -> None:
        own = json.loads(json.dumps(self._terms))
        for rank, terms in map(json.loads, notes.splitlines()):
            for name in (name for name in own if terms.get(name) != own[name]):
                values = f": it has {terms.get(name)}, and rank {self.place[0]} has {own[name]}"
                raise InputError(
                    f"rank {rank} disagrees on the {name} of {self._records.label}"
                    + values * (name != "version"),
                    "give every rank the same, and replace no dataset while they start",
                )


class _Known(NamedTuple):
    pid: int
    had_store: bool
    place: tuple[int, int]
    hosts: RankHosts


def owner_pid() -> int:
    """That of the rank's own process, for which a loader's worker reads."""
    parent = multiprocessing.parent_process()
    return parent.pid if parent and parent.pid and _in_loader_worker() else os.getpid()
