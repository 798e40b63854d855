"""One node's count of the bytes of each job that uses it."""

from collections import Counter

from cdcnet.base.arrays import Buffer
from cdcnet.daemon.mesh import Mesh
from cdcnet.proto import messages
from cdcnet.specs.fields import job_of


class TrafficCounters:
    """The node that serves a bulk message counts its body, so that each counts once."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._body_bytes = 0
        self._by_job: dict[str, Counter[str]] = {}

    def open(self, job: str) -> None:
        self._by_job[job] = Counter()

    def close(self, job: str) -> None:
        self._by_job.pop(job, None)

    def add_body(self, folder: str, body: Buffer) -> None:
        """`folder` is one of the job's, or its id."""
        self._body_bytes += len(body)
        self._of(folder)["bodies"] += len(body)

    def add_datagrams(self, folder: str, size: int) -> None:
        self._of(folder)["datagrams"] += size

    def read(self, job: str) -> messages.Traffic:
        own = self._of(job)
        return messages.Traffic(
            self._mesh.network_bytes(), self._body_bytes, own["bodies"], own["datagrams"]
        )

    def _of(self, folder: str) -> Counter[str]:
        return self._by_job.get(job_of(folder), Counter())
