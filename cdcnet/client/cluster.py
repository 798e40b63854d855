"""The Python API. Every method blocks, and is safe to call from a running event loop."""

import secrets
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import PurePath
from typing import TYPE_CHECKING, Any, NamedTuple, Self, Unpack, overload

from numpy.typing import NDArray

from cdcnet import formats
from cdcnet.base import machine
from cdcnet.base.errors import ClusterError, InputError, os_errors_as
from cdcnet.base.threads import Threads
from cdcnet.client import options, stored
from cdcnet.client.inputs import open_input
from cdcnet.client.job_connection import JobConnection, OnProgress
from cdcnet.client.operands import ArrowStream, Output, Source, names_of, target_of
from cdcnet.client.options import JobArguments, PutArguments, ShuffleArguments, SortArguments
from cdcnet.client.outputs import open_destination
from cdcnet.client.scratch import open_resources, scratch_folder
from cdcnet.client.session import Session, call_master, in_session
from cdcnet.client.submission import Submission
from cdcnet.net.connect import Identity
from cdcnet.net.link import Reply
from cdcnet.proto import messages
from cdcnet.specs.fields import is_folder_name
from cdcnet.specs.report import Dataset, JobStatus, NodeStatus, Repair, Report, Trashed

if TYPE_CHECKING:
    import pyarrow

_DRAWN_SEED_BITS = 53  # so that any reader of JSON keeps it exact


@contextmanager
def _as_files(
    source: object, is_returned: bool = False
) -> Iterator[tuple[list[str], Callable[[], Any] | None]]:
    """Its names. An array or a table is saved for the time, and comes with what loads it again."""
    if container := formats.container_of(source):
        with scratch_folder() as scratch:
            path, load = scratch / container.file_name, None
            with os_errors_as(InputError, f"cannot save {container.noun} in {scratch.parent}"):
                if container.export and not is_returned:
                    container.export(path, source)
                else:
                    load = container.save(path, source)
            yield [str(path)], load
    else:
        yield names_of(source), None


class Launched(NamedTuple):
    identity: Identity
    wait: Callable[[], None] = lambda: None  # until its daemons are ready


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
        source: Source | None = None,
        output: Output | None = None,
        *,
        progress: OnProgress | None = None,
        **arguments: Unpack[SortArguments],
    ) -> Report: ...

    def sort(
        self,
        source: object = None,
        output: Output | None = None,
        *,
        progress: OnProgress | None = None,
        **arguments: Unpack[SortArguments],
    ) -> Any:
        """Sort files, folders or a dataset stably, or return a sorted copy of an array or a table.

        With no source, the workers generate `size` bytes. With no output, the result is verified
        and dropped.
        """
        given = options.checked(arguments, SortArguments, "sort")
        return self._reorder(source, output, progress, given, seed=None)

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
        source: Source,
        output: Output | None = None,
        *,
        progress: OnProgress | None = None,
        **arguments: Unpack[ShuffleArguments],
    ) -> Report: ...

    def shuffle(
        self,
        source: object,
        output: Output | None = None,
        *,
        progress: OnProgress | None = None,
        **arguments: Unpack[ShuffleArguments],
    ) -> Any:
        """As `sort`, but into a random order that depends only on `seed` and the input.

        With no seed, one is drawn. The report has it; for an array or a table, it is logged.
        """
        given = options.checked(arguments, ShuffleArguments, "shuffle")
        if source is None:
            raise InputError("shuffle needs a source; name a file, a folder or 'cdc:NAME'")
        seed = given.get("seed", secrets.randbits(_DRAWN_SEED_BITS))
        if "seed" not in given and formats.container_of(source):
            stored.warn([f"shuffled with seed={seed}"])
        return self._reorder(source, output, progress, given, seed)

    def run(
        self,
        job: str,
        source: Source | NDArray[Any] | ArrowStream,
        output: Output | None = None,
        *,
        progress: OnProgress | None = None,
        **arguments: Unpack[JobArguments],
    ) -> Report:
        """Run a MapReduce job that the workers have, by its name."""
        given = options.checked(arguments, JobArguments, "run")
        if not isinstance(job, str):
            raise InputError(
                "a job is given by name, as no code travels to the workers; put map and reduce in "
                "DIR/NAME.py, start the cluster with jobs=DIR, and pass 'NAME'"
            )
        with _as_files(source) as (names, _):
            return self._submit(Submission(self._identity, job, names, given), output, progress)

    def put(
        self,
        source: Source | NDArray[Any] | ArrowStream,
        name: str,
        *,
        progress: OnProgress | None = None,
        **arguments: Unpack[PutArguments],
    ) -> Dataset:
        """Store files or datasets as a dataset, placed by a design. It replaces its namesake."""
        given = options.checked(arguments, PutArguments, "put")
        name, settings = stored.dataset_name(name), options.job_settings(given)
        chosen = replace(options.format_options(given), wants_order=False)
        with _as_files(source) as (names, _), open_resources() as resources:
            copies = stored.copy_datasets(self._identity, names, chosen, resources)
            files = open_input(copies.paths, copies.options, resources, formats.STORED_BY_DEFAULT)
            files.refuse_to_replace(
                f"dataset {name}", lambda: stored.exists(self._identity(), name)
            )
            connection, replaces = JobConnection(files, None, progress), copies.folders.get(name)
            request = messages.Put(name, files.format.spec, connection.files(), settings, replaces)
            reply = connection.hold(self._identity(), request, messages.DatasetStored)
        stored.warn([*files.layout_notes, *files.format.notes_on_storing, *reply.notes])
        return reply.dataset

    def get(self, name: str, output: Output) -> None:
        """Write a dataset to a file, a folder or a binary stream."""
        name = stored.dataset_name(name)
        with (
            open_destination(target_of(output)) as destination,
            Threads(machine.cores()) as threads,
        ):
            stored.save(self._identity(), name, destination, threads)

    def datasets(self) -> list[Dataset]:
        reply = call_master(self._identity(), messages.ListDatasets(), messages.Datasets)
        stored.warn(reply.notes)
        return reply.datasets

    def remove(self, name: str) -> None:
        """Delete a dataset, and its earlier versions in the trash, on the workers that are up."""
        stored.warn(self._queue(messages.Remove(stored.dataset_name(name)), messages.Removed).notes)

    def trash(self) -> list[Trashed]:
        """The versions that were replaced, or that a node dropped late, in the last day."""
        reply = call_master(self._identity(), messages.ListTrash(), messages.TrashListing)
        stored.warn(reply.notes)
        return reply.versions

    def restore(self, name: str, *, version: str | None = None) -> Dataset:
        """Bring a dataset back from the trash: that version, or else the latest that is whole."""
        if version is not None and not (isinstance(version, str) and is_folder_name(version)):
            raise InputError(f"{version!r:.60} is no version; `cdcctl ls --trash` lists them")
        reply = self._queue(
            messages.Restore(stored.dataset_name(name), version), messages.DatasetStored
        )
        stored.warn(reply.notes)
        return reply.dataset

    def repair(self, name: str) -> Repair:
        """Check a dataset's manifests and replicas, and restore its design on the present hosts."""
        name = stored.dataset_name(name)
        with open_resources() as resources:
            return in_session(self._identity(), lambda one: stored.repair(one, name, resources))

    def status(self) -> list[NodeStatus]:
        return in_session(self._identity(), Session.status)

    def jobs(self) -> list[JobStatus]:
        return call_master(self._identity(), messages.ListJobs(), messages.Jobs).jobs

    def cancel(self, job: str) -> None:
        call_master(self._identity(), messages.Cancel(str(job)), messages.Done)

    def _queue(self, request: messages.Message, expected: type[Reply]) -> Reply:
        return JobConnection(None, None, None).hold(self._identity(), request, expected)

    def _reorder(
        self,
        source: object,
        output: Output | None,
        progress: OnProgress | None,
        given: Mapping[str, Any],
        seed: int | None,
    ) -> Any:
        container = formats.container_of(source)
        if container and (output is not None or "parts" in given):
            raise InputError(
                f"for {container.noun}, {container.noun} is returned; leave out the output and "
                f"parts, or save it as a {PurePath(container.file_name).suffix} file first"
            )
        with _as_files(source, is_returned=True) as (names, load):
            submission = Submission(self._identity, None, names, given, seed)
            report = self._submit(submission, names[0] if load else output, progress)
            if load:
                stored.warn(report.notes)
            return load() if load else report

    def _submit(
        self, submission: Submission, output: Output | None, progress: OnProgress | None
    ) -> Report:
        target = None if output is None else target_of(output)
        if self._launches_early:
            self._launch_once()
        return submission.run(target, progress)

    def _stop(self) -> None:
        self._launched = None
        self._stack.close()

    def _launch_once(self) -> Launched:
        with self._starting:
            if self._is_closed:
                raise ClusterError(
                    "this cluster is closed, and its datasets are gone with it; use it inside its "
                    "`with` block, or start another"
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


def probe(cluster: Cluster) -> messages.ProbeResult:
    """What the planner's probe finds. For cdcctl; not part of the public interface."""
    return cluster._queue(messages.Probe(), messages.ProbeResult)
