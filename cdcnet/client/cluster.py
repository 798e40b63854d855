"""The Python API. Every method blocks, and is safe to call from a running event loop."""

import threading
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self, Unpack, overload

from numpy.typing import NDArray

from cdcnet.base.errors import CdcError, ClusterError, InputError
from cdcnet.base.text import warn
from cdcnet.client import submission
from cdcnet.client.cluster_runner import ClusterRunner
from cdcnet.client.get import get
from cdcnet.client.handle import JobHandle, await_end, report_of
from cdcnet.client.job_connection import JobConnection
from cdcnet.client.keywords import (
    ArrowStream,
    JobArguments,
    PartitionArguments,
    PathName,
    PathOrStream,
    Paths,
    PutArguments,
    ShuffleArguments,
    SortArguments,
)
from cdcnet.client.options import parse_options
from cdcnet.client.put import put
from cdcnet.client.session import Session, call_master, in_session
from cdcnet.model import requests
from cdcnet.model.fields import dataset_name, is_folder_name
from cdcnet.model.report import (
    Dataset,
    DatasetPart,
    JobStatus,
    NodeStatus,
    OnProgress,
    PutReport,
    Repair,
    Report,
    Trashed,
)
from cdcnet.model.requests import Done, Expected, expect
from cdcnet.net.connect import Identity
from cdcnet.proto import messages

if TYPE_CHECKING:
    import pyarrow

    from cdcnet.client.batches import Batches
    from cdcnet.client.records import Records


class Launched(NamedTuple):
    identity: Identity
    wait: Callable[[], None] = lambda: None  # until its daemons are ready


def _end(identity: Identity, job: str) -> None:
    """No later master will resume it, so it must remove its staging folder now."""
    with suppress(CdcError):
        call_master(identity, lambda master: master.cancel(job))
    with suppress(CdcError):
        await_end(identity, job, None)


class Cluster:
    """From `cdcnet.connect` or `cdcnet.local`. Closing it stops the daemons that it started."""

    def __init__(
        self,
        launch: Callable[[ExitStack], Launched],
        description: str,
        owns_daemons: bool = True,
        launches_early: bool = False,
    ) -> None:
        """With `launches_early`, daemons start while a job's input is still being checked."""
        self._launch = launch
        self._description = description
        self._owns_daemons = owns_daemons
        self._launches_early = launches_early
        self._stack = ExitStack()
        self._starting = threading.RLock()
        self._launched: Launched | None = None
        self._is_closed = False
        self._may_have_detached = not owns_daemons

    def __repr__(self) -> str:
        return f"<Cluster: {self._description}{', closed' if self._is_closed else ''}>"

    def __enter__(self) -> Self:
        self._identity()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._is_closed = self._owns_daemons
        self._stop()

    @overload
    def sort(
        self,
        source: NDArray[Any],
        *,
        progress: OnProgress | None = None,
        **arguments: Unpack[SortArguments],
    ) -> NDArray[Any]: ...

    @overload
    def sort(
        self,
        source: ArrowStream,
        *,
        progress: OnProgress | None = None,
        **arguments: Unpack[SortArguments],
    ) -> "pyarrow.Table": ...

    @overload
    def sort(
        self,
        source: Paths | None = None,
        output: PathOrStream | None = None,
        *,
        detach: Literal[False] = False,
        progress: OnProgress | None = None,
        **arguments: Unpack[SortArguments],
    ) -> Report: ...

    @overload
    def sort(
        self,
        source: Paths | None = None,
        output: PathOrStream | None = None,
        *,
        detach: Literal[True],
        progress: OnProgress | None = None,
        **arguments: Unpack[SortArguments],
    ) -> JobHandle[Report]: ...

    def sort(
        self,
        source: object = None,
        output: PathOrStream | None = None,
        *,
        detach: bool = False,
        progress: OnProgress | None = None,
        **arguments: Unpack[SortArguments],
    ) -> Any:
        """Sort files, folders or a dataset stably, or return a sorted copy of an array or a table.

        With no source, the workers generate `size` bytes. With no output, the result is verified
        and dropped. With `detach`, it returns a handle once the job needs this process no more.
        """
        return self._submit(submission.sorting(source, output, progress, arguments), detach)

    @overload
    def shuffle(
        self,
        source: NDArray[Any],
        *,
        progress: OnProgress | None = None,
        **arguments: Unpack[ShuffleArguments],
    ) -> NDArray[Any]: ...

    @overload
    def shuffle(
        self,
        source: ArrowStream,
        *,
        progress: OnProgress | None = None,
        **arguments: Unpack[ShuffleArguments],
    ) -> "pyarrow.Table": ...

    @overload
    def shuffle(
        self,
        source: Paths,
        output: PathOrStream | None = None,
        *,
        detach: Literal[False] = False,
        progress: OnProgress | None = None,
        **arguments: Unpack[ShuffleArguments],
    ) -> Report: ...

    @overload
    def shuffle(
        self,
        source: Paths,
        output: PathOrStream | None = None,
        *,
        detach: Literal[True],
        progress: OnProgress | None = None,
        **arguments: Unpack[ShuffleArguments],
    ) -> JobHandle[Report]: ...

    def shuffle(
        self,
        source: object,
        output: PathOrStream | None = None,
        *,
        detach: bool = False,
        progress: OnProgress | None = None,
        **arguments: Unpack[ShuffleArguments],
    ) -> Any:
        """As `sort`, but into a random order that depends only on `seed` and the input.

        With no seed, one is drawn. The report has it; for an array or a table, it is logged.
        """
        return self._submit(submission.shuffling(source, output, progress, arguments), detach)

    @overload
    def partition(
        self,
        source: NDArray[Any],
        *,
        progress: OnProgress | None = None,
        **arguments: Unpack[PartitionArguments],
    ) -> list[NDArray[Any]]: ...

    @overload
    def partition(
        self,
        source: ArrowStream,
        *,
        progress: OnProgress | None = None,
        **arguments: Unpack[PartitionArguments],
    ) -> list["pyarrow.Table"]: ...

    @overload
    def partition(
        self,
        source: Paths | NDArray[Any] | ArrowStream,
        output: PathName,
        *,
        detach: Literal[False] = False,
        progress: OnProgress | None = None,
        **arguments: Unpack[PartitionArguments],
    ) -> Report: ...

    @overload
    def partition(
        self,
        source: Paths | NDArray[Any] | ArrowStream,
        output: PathName,
        *,
        detach: Literal[True],
        progress: OnProgress | None = None,
        **arguments: Unpack[PartitionArguments],
    ) -> JobHandle[Report]: ...

    def partition(
        self,
        source: object,
        output: PathName | None = None,
        *,
        detach: bool = False,
        progress: OnProgress | None = None,
        **arguments: Unpack[PartitionArguments],
    ) -> Any:
        """Divide the rows into `parts` by the hash of the key `by`. Each part keeps their order.

        Part i of all datasets with as many parts is on the same workers. With no output, the parts
        of an array or a table are returned as a list.
        """
        return self._submit(submission.partitioning(source, output, progress, arguments), detach)

    @overload
    def run(
        self,
        job: str,
        source: Paths | NDArray[Any] | ArrowStream,
        output: PathOrStream | None = None,
        *,
        detach: Literal[False] = False,
        progress: OnProgress | None = None,
        **arguments: Unpack[JobArguments],
    ) -> Report: ...

    @overload
    def run(
        self,
        job: str,
        source: Paths | NDArray[Any] | ArrowStream,
        output: PathOrStream | None = None,
        *,
        detach: Literal[True],
        progress: OnProgress | None = None,
        **arguments: Unpack[JobArguments],
    ) -> JobHandle[Report]: ...

    def run(
        self,
        job: str,
        source: Paths | NDArray[Any] | ArrowStream,
        output: PathOrStream | None = None,
        *,
        detach: bool = False,
        progress: OnProgress | None = None,
        **arguments: Unpack[JobArguments],
    ) -> Any:
        """Run a MapReduce job that the workers have, by its name."""
        return self._submit(submission.running(job, source, output, progress, arguments), detach)

    @overload
    def put(
        self,
        source: Paths | NDArray[Any] | ArrowStream | Iterable[Any],
        name: str,
        *,
        detach: Literal[False] = False,
        progress: OnProgress | None = None,
        **arguments: Unpack[PutArguments],
    ) -> PutReport: ...

    @overload
    def put(
        self,
        source: Paths | NDArray[Any] | ArrowStream | Iterable[Any],
        name: str,
        *,
        detach: Literal[True],
        progress: OnProgress | None = None,
        **arguments: Unpack[PutArguments],
    ) -> JobHandle[PutReport]: ...

    def put(
        self,
        source: Paths | NDArray[Any] | ArrowStream | Iterable[Any],
        name: str,
        *,
        detach: bool = False,
        progress: OnProgress | None = None,
        **arguments: Unpack[PutArguments],
    ) -> Any:
        """Store files, datasets, an array, a table or batches as a dataset, placed by a design.

        It replaces its namesake, or with `append` it follows that one's records.
        """
        options, name = parse_options(arguments, PutArguments, "put"), dataset_name(name)
        return put(self._runner, source, name, options, progress, bool(detach))

    def get(self, name: str, output: PathOrStream, *, part: int | None = None) -> None:
        """Write a dataset, or one of its parts, to a file, a folder, S3 or a binary stream."""
        get(self._runner, dataset_name(name), output, part)

    def read(
        self,
        name: str,
        part: int | None = None,
        batch_size: int | None = None,
        columns: Sequence[str] | None = None,
    ) -> "Batches":
        """Stream a dataset, or one of its parts, as batches. Parquet's are also an Arrow stream."""
        from cdcnet.client.read import read

        return read(self._identity(), dataset_name(name), part, batch_size, columns)

    def epoch(
        self,
        name: "str | Records",
        *,
        seed: int,
        rank: int,
        world_size: int,
        batch_size: int,
        drop_last: bool = False,
        start: int = 0,
        local: bool = False,
        hosts: Sequence[int] | None = None,
        timeout: float | None = None,
    ) -> "Batches":
        """One rank's batches of the seed's permutation of a dataset, from batch `start` on.

        Rank i gets the i-th part of it. With `local`, each step gets the next records instead,
        dealt to ranks that hold them. `hosts` then gives each rank's worker.
        """
        from cdcnet.client.epochs import epoch
        from cdcnet.client.records import opened

        return epoch(
            *opened(name, self),
            seed=seed,
            rank=rank,
            world_size=world_size,
            batch_size=batch_size,
            drop_last=drop_last,
            start=start,
            local=local,
            hosts=hosts,
            timeout=timeout,
        )

    def parts(self, name: str) -> list[DatasetPart]:
        """Each part's records, bytes and holders. The holders may first have to count."""
        name = dataset_name(name)
        return call_master(self._identity(), lambda master: master.list_parts(name))

    def datasets(self) -> list[Dataset]:
        datasets, notes = call_master(self._identity(), lambda master: master.list_datasets())
        warn(notes)
        return datasets

    def remove(self, name: str) -> None:
        """Delete a dataset, and its earlier versions in the trash, on the workers that are up."""
        warn(self._queue(requests.Remove(dataset_name(name)), Done).notes)

    def trash(self) -> list[Trashed]:
        """The versions that were replaced, or that a node dropped late, in the last day."""
        versions, notes = call_master(self._identity(), lambda master: master.list_trash())
        warn(notes)
        return versions

    def restore(self, name: str, *, version: str | None = None) -> Dataset:
        """Bring a dataset back from the trash: that version, or else the latest that is whole."""
        if version is not None and not (isinstance(version, str) and is_folder_name(version)):
            raise InputError(f"{version!r:.60} is no version", "`cdcctl ls --trash` lists them")
        reply = self._queue(requests.Restore(dataset_name(name), version), requests.DatasetStored)
        warn(reply.notes)
        return reply.dataset

    def repair(self, name: str) -> Repair:
        """Check a dataset's manifests and replicas, and restore its design on the present hosts."""
        return self._queue(requests.RepairDataset(dataset_name(name)), requests.Repaired).repair

    def status(self) -> list[NodeStatus]:
        return in_session(self._identity(), Session.status)

    def jobs(self, *, all: bool = False) -> list[JobStatus]:
        """The last 50 jobs that have ended, or `all` that are remembered, and then the others."""
        return call_master(self._identity(), lambda master: master.list_jobs(bool(all)))

    def wait(self, job: str, *, progress: OnProgress | None = None) -> Report | PutReport | None:
        """Return the report of any client's job once it has ended, or raise its error."""
        return report_of(await_end(self._identity(), job, progress))

    def cancel(self, job: str) -> None:
        call_master(self._identity(), lambda master: master.cancel(str(job)))

    def _queue(self, request: requests.Request, expected: type[Expected]) -> Expected:
        return expect(JobConnection().run_blocking(self._identity(), request), expected)

    @property
    def _runner(self) -> ClusterRunner:
        return ClusterRunner(self._identity, self._may_have_detached)

    def _submit(self, submitted: submission.Submission, detach: bool) -> Any:
        if self._launches_early:
            self._launch_once()
        if not detach:
            return submitted.run(self._runner)
        handle: JobHandle[Report] = JobHandle(self._identity, submitted.detach(self._runner))
        self._may_have_detached = True
        if self._owns_daemons:
            self._stack.callback(_end, self._identity(), handle.id)
        return handle

    def _stop(self) -> None:
        self._launched = None
        self._stack.close()

    def _launch_once(self) -> Launched:
        with self._starting:
            if self._is_closed:
                raise ClusterError(
                    "this cluster is closed, and its datasets are gone with it",
                    "use it inside its `with` block, or start another",
                )
            self._launched = self._launched or self._launch(self._stack)
            return self._launched

    def _identity(self) -> Identity:
        with self._starting:
            identity, wait = self._launch_once()
            try:
                wait()
            except BaseException:
                self._stop()
                raise
            self._launched = Launched(identity)
            return identity


# The rest is for cdcctl and cdcnet.torch, and not part of the public interface.


def identity_of(cluster: Cluster) -> Identity:
    return cluster._identity()


def probe(cluster: Cluster) -> requests.ProbeResult:
    """Returns what the planner's probe finds."""
    return cluster._queue(requests.Probe(), requests.ProbeResult)


def timed_sort(
    cluster: Cluster, source: Paths | None, **arguments: Unpack[SortArguments]
) -> Report:
    """It has the cluster to itself, whatever its schedule."""
    submitted = submission.sorting(source, None, None, arguments)
    report: Report = submitted.run(cluster._runner._replace(is_timed=True))
    return report


def ended(cluster: Cluster, job: str, progress: OnProgress | None) -> messages.Ended:
    return await_end(cluster._identity(), job, progress)
