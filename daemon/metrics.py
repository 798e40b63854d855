"""The optional Prometheus endpoint."""

from collections.abc import Awaitable, Callable, Iterable, Iterator
from functools import partial

import trio
from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from cdcnet.base.errors import ClusterError, os_errors_as
from cdcnet.daemon.node import Node
from cdcnet.model.report import OPEN, Dataset, JobStatus, NodeStatus

Checkup = Callable[[], Awaitable[tuple[list[NodeStatus], list[Dataset], list[JobStatus]]]]


def _family(
    kind: type[CounterMetricFamily | GaugeMetricFamily],
    name: str,
    meaning: str,
    labels: list[str],
    rows: Iterable[tuple[tuple[object, ...], float]],
) -> Metric:
    family = kind(f"cdcnet_{name}", meaning, labels=labels)
    for values, number in rows:
        family.add_metric([str(value) for value in values], number)
    return family


_counter = partial(_family, CounterMetricFamily)
_gauge = partial(_family, GaugeMetricFamily)


class _NodeCollector(Collector):
    def __init__(self, node: Node) -> None:
        self._node = node

    def collect(self) -> Iterator[Metric]:
        mesh, totals = self._node.mesh, self._node.totals
        yield GaugeMetricFamily("cdcnet_peers", "Nodes that are connected.", len(mesh.links))
        yield _counter(
            "peer_bytes", "Bytes over TCP.", ["peer", "direction"], mesh.traffic().items()
        )
        yield _counter(
            "multicast_sent_bytes", "Bytes of datagrams.", [], [((), totals.multicast_bytes)]
        )
        stages = [((stage,), seconds) for stage, seconds in totals.stage_seconds.copy().items()]
        yield _counter("stage_seconds", "Time in each stage.", ["stage"], stages)
        repairs = [(("datagram",), totals.datagram_repairs), (("replica",), totals.replica_repairs)]
        yield _counter("repairs", "Datagrams sent again, and replicas restored.", ["kind"], repairs)
        outcomes = [
            ((outcome,), totals.jobs[outcome]) for outcome in ("done", "failed", "cancelled")
        ]
        yield _counter("jobs", "Jobs that have ended, on the master.", ["outcome"], outcomes)


class _ClusterCollector(Collector):
    """On the master. It asks the workers at each scrape, from the server's thread."""

    def __init__(self, checkup: Checkup) -> None:
        self._checkup = checkup
        self._token = trio.lowlevel.current_trio_token()

    def collect(self) -> Iterator[Metric]:
        nodes, datasets, jobs = trio.from_thread.run(self._checkup, trio_token=self._token)
        states = [
            ((node.node, state), node.state == state)
            for node in nodes
            for state in ("idle", "busy", "sick", "down")
        ]
        yield _gauge("node_state", "1 for the state of each node.", ["node", "state"], states)
        counts = [((state,), sum(job.state == state for job in jobs)) for state in OPEN]
        yield _gauge("open_jobs", "Jobs that wait or run.", ["state"], counts)
        ages = [((job.job, job.stage), job.seconds) for job in jobs if job.state == "running"]
        # Prometheus has a label of its own that is called job.
        yield _gauge("running_job_seconds", "The age of each job that runs.", ["id", "stage"], ages)
        copies = [((one.name,), one.copies) for one in datasets]
        yield _gauge("dataset_copies", "Copies that exist.", ["dataset"], copies)
        wanted = [((one.name,), one.wanted_copies) for one in datasets]
        yield _gauge("dataset_wanted_copies", "Copies that were asked for.", ["dataset"], wanted)
        unwell = [((one.name,), bool(one.problem)) for one in datasets]
        yield _gauge("dataset_unwell", "1 where ls shows a problem.", ["dataset"], unwell)


def serve_metrics(node: Node, checkup: Checkup | None, address: str, port: int) -> None:
    registry = CollectorRegistry()
    registry.register(_NodeCollector(node))
    if checkup:
        registry.register(_ClusterCollector(checkup))
    ProcessCollector(registry=registry)
    with os_errors_as(ClusterError, f"cannot serve --metrics on {address}:{port}"):
        start_http_server(port, address, registry)
