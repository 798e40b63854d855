"""The optional Prometheus endpoint."""

from collections.abc import Iterable, Iterator

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from cdcnet.base.errors import ClusterError, os_errors_as
from cdcnet.daemon.node import Node


def _counter(
    name: str, meaning: str, labels: list[str], rows: Iterable[tuple[tuple[object, ...], float]]
) -> Metric:
    family = CounterMetricFamily(f"cdcnet_{name}", meaning, labels=labels)
    for values, count in rows:
        family.add_metric([str(value) for value in values], count)
    return family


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


def serve_metrics(node: Node, address: str, port: int) -> None:
    registry = CollectorRegistry()
    registry.register(_NodeCollector(node))
    ProcessCollector(registry=registry)
    with os_errors_as(ClusterError, f"cannot serve --metrics on {address}:{port}"):
        start_http_server(port, address, registry)
