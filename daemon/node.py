"""What the master and a worker have in common."""

import os
from collections import Counter
from dataclasses import dataclass, field

import psutil
import trio

from cdcnet.base.threads import ThreadLimit
from cdcnet.base.version import VERSION
from cdcnet.daemon.config import Config
from cdcnet.daemon.mesh import Mesh
from cdcnet.daemon.store.service import StoreService
from cdcnet.daemon.store.store import Store
from cdcnet.daemon.traffic import TrafficCounters
from cdcnet.model.report import NodeStatus


@dataclass
class Totals:
    """Since the daemon started."""

    jobs: Counter[str] = field(default_factory=Counter)  # The jobs are counted by outcome.
    stage_seconds: dict[str, float] = field(default_factory=dict)
    multicast_bytes: int = 0
    datagram_repairs: int = 0
    replica_repairs: int = 0

    def add_seconds(self, stage: str, seconds: float) -> None:
        self.stage_seconds[stage] = self.stage_seconds.get(stage, 0.0) + seconds


class Node:
    def __init__(self, config: Config) -> None:
        self.config = config
        self.mesh = Mesh(config.identity)
        self.store = Store(config)
        self.traffic = TrafficCounters(self.mesh)
        self.store_service = StoreService(config, self.store, self.traffic)
        self.totals = Totals()
        self.thread_limit = ThreadLimit(config.threads)

    async def status(self, jobs: list[str]) -> NodeStatus:
        """`jobs` are those that run here, with the latest last."""
        me = self.config.identity
        trouble = await self.store_service.trouble()
        disk = None if trouble else await trio.to_thread.run_sync(self.store.disk)
        sent, received = self._interface_bytes()
        return NodeStatus(
            node=me.node,
            address=str(me.hosts.nodes[me.node]),
            state="sick" if trouble else "busy" if jobs else "idle",
            reason=trouble,
            version=VERSION,
            pid=os.getpid(),
            peers=len(self.mesh.links),
            job=jobs[-1] if jobs else None,
            jobs=tuple(jobs),
            memory_bytes=psutil.Process().memory_info().rss,
            memory_limit_bytes=self.config.memory_bytes,
            disk_free_bytes=disk.free_bytes if disk else 0,
            interface_sent_bytes=sent,
            interface_received_bytes=received,
        )

    def _interface_bytes(self) -> tuple[int, int]:
        """The kernel's counters for the interface that the mesh uses."""
        used = {link.stream.local_address for link in self.mesh.links.values()}
        counters = psutil.net_io_counters(pernic=True, nowrap=False)
        for name, addresses in psutil.net_if_addrs().items():
            if name in counters and used & {address.address for address in addresses}:
                return counters[name].bytes_sent, counters[name].bytes_recv
        return 0, 0
