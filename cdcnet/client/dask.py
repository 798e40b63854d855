"""Daemons on the machines of a running Dask cluster, one worker beside each of Dask's."""

import secrets
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import NamedTuple, cast

from distributed import Client, Worker, WorkerPlugin
from distributed.diagnostics.plugin import SchedulerPlugin
from distributed.scheduler import Scheduler

from cdcnet.base import machine
from cdcnet.base.errors import ClusterError
from cdcnet.base.limits import MAX_THREADS, MIN_MEMORY_BYTES
from cdcnet.base.scratch import scratch_folder
from cdcnet.base.units import parse_memory
from cdcnet.client import local_daemons
from cdcnet.net.connect import Identity
from cdcnet.net.hosts import MASTER, Host
from cdcnet.net.keys import new_key


class _Daemons(WorkerPlugin):
    """Starts the nodes that `places` gives to a Dask worker. Workers that join later get none."""

    def __init__(
        self,
        places: Mapping[str, list[int]],
        hosts: list[str],
        key: bytes,
        arguments: list[str],
        memory: int | None,
    ) -> None:
        self._places = places
        self._hosts = hosts
        self._key = key
        self._arguments = arguments
        self._memory = memory

    def setup(self, worker: Worker) -> None:
        self._running = ExitStack()
        folder = self._running.enter_context(scratch_folder(Path(worker.local_directory)))
        self.identity = local_daemons.write_cluster_files(folder, self._hosts, self._key)
        if worker.address not in self._places:
            return
        self.inputs = folder / "inputs"
        self.inputs.mkdir()
        self.daemons = self._running.enter_context(closing(local_daemons.LocalDaemons(folder)))
        limit = worker.memory_manager.memory_limit or machine.memory_bytes()
        memory = self._memory or max(limit // 2, MIN_MEMORY_BYTES)
        shares = [f"--memory={memory}", f"--threads={min(worker.state.nthreads, MAX_THREADS)}"]
        shares.append(f"--share={self.inputs}")
        for node in self._places[worker.address]:
            self.daemons.start(node, [*self._arguments, *shares])

    def teardown(self, worker: Worker) -> None:
        self._running.close()


class _Reaper(SchedulerPlugin):
    """Removes the daemons when their client goes away without doing so."""

    def __init__(self, owner: str, plugin: str) -> None:
        self._owner = owner
        self._plugin = plugin

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        async def reap() -> None:
            scheduler.remove_plugin(self._plugin)
            await scheduler.unregister_worker_plugin(None, self._plugin)

        if client == self._owner:
            scheduler.loop.add_callback(reap)


def _offer(dask_worker: Worker) -> list[str]:
    """Two lines for the hosts list: one for a worker, and one in case the master goes here too."""
    return [str(Host(dask_worker.ip, port)) for port in local_daemons.free_ports(dask_worker.ip, 2)]


def _distinct_offers(client: Client) -> dict[str, list[str]]:
    """Workers that share a host may find the same port free."""
    offers: dict[str, list[str]] = client.run(_offer)
    taken: set[str] = set()
    for worker in offers:
        while taken.intersection(offers[worker]):
            offers |= client.run(_offer, workers=[worker])
        taken.update(offers[worker])
    return offers


def _check(name: str, dask_worker: Worker) -> None:
    if daemons := getattr(dask_worker.plugins.get(name), "daemons", None):
        daemons.check_alive()


def identity_on(dask_worker: Worker, name: str) -> Identity:
    """Tasks on any worker can reach the daemons of the plugin with this name."""
    plugin = dask_worker.plugins.get(name)
    if not isinstance(plugin, _Daemons):
        raise ClusterError("its daemons have ended")
    return plugin.identity


def _inputs(name: str, dask_worker: Worker) -> str:
    return str(cast(_Daemons, dask_worker.plugins[name]).inputs)


class OnDask(NamedTuple):
    identity: Identity
    name: str  # The daemons' plugin has it.
    workers: list[str]  # These are Dask's addresses of the nodes from 1 on.

    def input_folders(self, client: Client) -> list[str]:
        """Each worker's daemon may read the files that tasks write there."""
        folders = client.run(_inputs, self.name, workers=self.workers)
        return [folders[worker] for worker in self.workers]


def start_on_dask(
    stack: ExitStack, client: Client, arguments: Sequence[str], memory: str | int | None
) -> OnDask:
    name, key = f"cdcnet-{secrets.token_hex(4)}", new_key()
    memory_bytes = None if memory is None else parse_memory(memory)
    with ExitStack() as undo:
        try:
            offers = sorted(_distinct_offers(client).items())
        except Exception as error:
            raise ClusterError(
                f"cannot use the Dask workers ({error!r})", "install cdcnet on each"
            ) from None
        local_daemons.check_workers(len(offers))
        places = {worker: [node] for node, (worker, _) in enumerate(offers, 1)}
        first_worker, (_, master_host) = offers[0]
        places[first_worker].append(MASTER)
        hosts = [master_host, *(host for _, (host, _) in offers)]
        identity = local_daemons.write_cluster_files(
            undo.enter_context(scratch_folder()), hosts, key
        )

        def remove() -> None:
            with suppress(Exception):  # the client or the scheduler may be gone already
                client.unregister_worker_plugin(name)
                client.unregister_scheduler_plugin(name)

        undo.callback(remove)
        try:
            client.register_plugin(_Reaper(client.id, name), name)
        except Exception as error:
            raise ClusterError(
                f"cannot use the Dask scheduler ({error!r})", "install cdcnet there"
            ) from None
        client.register_plugin(_Daemons(places, hosts, key, list(arguments), memory_bytes), name)
        local_daemons.await_mesh(identity, lambda: client.run(_check, name) and None)
        stack.push(undo.pop_all())
    return OnDask(identity, name, [worker for worker, _ in offers])
