"""The daemons that serve one Dask client, and how long they and their datasets last."""

import atexit
import threading
from collections.abc import Hashable
from contextlib import ExitStack, suppress
from typing import Any

from distributed import Client
from distributed.diagnostics.plugin import SchedulerPlugin
from distributed.scheduler import Scheduler

from cdcnet.base.errors import CdcError, ClusterError
from cdcnet.client.cluster import Cluster, Launched
from cdcnet.client.dask import start_on_dask
from cdcnet.model.report import UNWELL

_lock = threading.RLock()
_latest: dict[str, "Daemons"] = {}  # They go by the id of their client.


def live_workers(client: Client) -> set[str]:
    return set(client.nthreads())


class _Forgetting(SchedulerPlugin):
    """It tells the client when no frame needs a dataset any more, not even to compute it again."""

    def __init__(self, daemons: str, client: str) -> None:
        self._topic = daemons
        self._client = client
        self._known: dict[str, set[Hashable]] = {}

    async def start(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler

    def transition(self, key: Any, start: Any, finish: Any, *args: Any, **kwargs: Any) -> None:
        if not (isinstance(key, tuple) and str(key[0]).startswith(self._topic)):
            return
        known = self._known.setdefault(key[0], set())
        (known.discard if finish == "forgotten" else known.add)(key)
        if not known:
            del self._known[key[0]]
            self._scheduler.log_event(self._topic, key[0])

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        if client == self._client:
            scheduler.loop.add_callback(scheduler.remove_plugin, _watcher_of(self._topic))


def _watcher_of(daemons: str) -> str:
    return f"{daemons}-frames"


class Daemons:
    """A worker beside each of Dask's. Once those change, later calls get new daemons."""

    def __init__(self, client: Client) -> None:
        if not live_workers(client):
            raise ClusterError("the Dask cluster has no workers", "start some, and wait for them")
        self.client = client
        self._datasets: set[str] = set()
        self._is_outdated = False
        with ExitStack() as undo:
            started = start_on_dask(undo, client, [], None)
            self.identity, self.name, self.workers = started
            self.folders = started.input_folders(client)
            client.register_plugin(_Forgetting(self.name, client.id), _watcher_of(self.name))
            undo.callback(self._stop_watching)
            client.subscribe_topic(self.name, self._on_forgotten)
            self._running = undo.pop_all()
        self.cluster = Cluster(lambda _: Launched(self.identity), "on Dask")
        atexit.register(self._running.close)

    @classmethod
    def reserve(cls, client: Client, token: str) -> tuple["Daemons", str]:
        """Returns daemons on the present workers, and a name that is reserved until `release`."""
        with _lock:
            for other in list(_latest.values()):
                is_changed = other.client is client and set(other.workers) != live_workers(client)
                if is_changed or other.client.status == "closed":
                    other.retire()
            if client.id not in _latest:
                _latest[client.id] = cls(client)
            daemons = _latest[client.id]
            daemons._datasets.add(name := f"{daemons.name}-{token}")
            return daemons, name

    def release(self, dataset: str) -> None:
        with suppress(CdcError):  # It was never stored, or the master is gone.
            self.cluster.remove(dataset)
        with _lock:
            self._datasets.discard(dataset)
            self._end_if_unused()

    def retire(self) -> None:
        """They stay for as long as a frame may need to read from them."""
        with _lock:
            self._is_outdated = True
            if _latest.get(self.client.id) is self:
                del _latest[self.client.id]
            self._end_if_unused()

    def have_lost_a_worker(self) -> bool:
        return not set(self.workers) <= live_workers(self.client)

    def are_whole(self) -> bool:
        """A daemon may have been killed without its Dask worker."""
        with suppress(CdcError):
            return not any(node.state in UNWELL for node in self.cluster.status())
        return False

    def _end_if_unused(self) -> None:
        if self._is_outdated and (not self._datasets or self.client.status == "closed"):
            atexit.unregister(self._running.close)
            self._running.close()

    def _on_forgotten(self, event: tuple[float, str]) -> None:
        """It is called in the client's event loop, which must not wait."""
        threading.Thread(target=self.release, args=[event[1]], daemon=True).start()

    def _stop_watching(self) -> None:
        with suppress(Exception):  # The client or the scheduler may be gone already.
            self.client.unsubscribe_topic(self.name)
            self.client.unregister_scheduler_plugin(_watcher_of(self.name))
