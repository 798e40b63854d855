"""One node's count of the bytes of each job that uses it."""

from collections import Counter

from cdcnet.base.arrays import Buffer
from cdcnet.daemon.mesh import Mesh
from cdcnet.model.fields import job_of
from cdcnet.proto import messages


class TrafficCounters:
    """The node that serves a bulk message counts its body, so that each counts once."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._by_job: dict[str, Counter[str]] = {}

    def open(self, job: str) -> None:
        self._by_job[job] = Counter()

    def close(self, job: str) -> None:
        if self._by_job.pop(job, None) is not None:
            for other in self._by_job.values():
                other["company"] += 1

    def add_body(self, folder: str, body: Buffer) -> None:
        """`folder` is one of the job's, or its id."""
        self._of(folder)["bodies"] += len(body)

    def add_datagrams(self, folder: str, size: int) -> None:
        self._of(folder)["datagrams"] += size

    def read(self, job: str) -> messages.Traffic:
        own = self._of(job)
        own["company"] += len(self._by_job) > 1
        tcp_bytes, written_bytes = self._mesh.network_bytes()
        return messages.Traffic(
            tcp_bytes, written_bytes, own["bodies"], own["datagrams"], own["company"]
        )

    def _of(self, folder: str) -> Counter[str]:
        return self._by_job.get(job_of(folder), Counter())
