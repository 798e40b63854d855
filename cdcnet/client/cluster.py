"""The Python API. Every method blocks, and is safe to call from a running event loop."""

import os
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import PurePath
from typing import Any, BinaryIO, NamedTuple, Self, Unpack, cast, overload

from numpy.typing import NDArray

from cdcnet import formats
from cdcnet.base import machine
from cdcnet.base.errors import InputError
from cdcnet.base.threads import Threads
from cdcnet.client import options, stored
from cdcnet.client.conversation import Conversation, OnProgress
from cdcnet.client.inputs import open_input
from cdcnet.client.options import JobArguments, PutArguments, SortArguments
from cdcnet.client.outputs import open_destination
from cdcnet.client.scratch import open_workbench, scratch_folder
from cdcnet.client.session import Session, call_master, in_session
from cdcnet.client.submission import Submission
from cdcnet.net.connect import Identity
from cdcnet.net.link import Reply
from cdcnet.proto import messages
from cdcnet.specs.report import Dataset, JobStatus, NodeStatus, Repair, Report

PathName = str | os.PathLike[str]
Source = PathName | Sequence[PathName]
Output = PathName | BinaryIO


def _names(source: Source | None) -> list[str]:
    if isinstance(source, str | os.PathLike):
        return [os.fspath(source)]
    if source is None:
        return []
    if not (names := [os.fspath(name) for name in source]):
        raise InputError("the list of inputs is empty; name at least one")
    return names


def _target(output: Output) -> str | BinaryIO:
    return os.fspath(output) if isinstance(output, os.PathLike) else output


class Launched(NamedTuple):
    identity: Identity
    wait: Callable[[], None] = lambda: None  # until its daemons are ready


class Cluster:
    """From `cdcnet.connect` or `cdcnet.local`. Closing it stops the daemons that it started."""

    def __init__(
        self, launch: Callable[[ExitStack], Launched], launches_early: bool = False
    ) -> None:
        """With `launches_early`, daemons start while a job's input is still being checked."""
        self._launch = launch
        self._launches_early = launches_early
        self._stack = ExitStack()
        self._starting = threading.RLock()
        self._launched: Launched | None = None

    def __enter__(self) -> Self:
        self._identity()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._launched = None
        self._stack.close()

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
        source: Source | None = None,
        output: Output | None = None,
        *,
        progress: OnProgress | None = None,
        **arguments: Unpack[SortArguments],
    ) -> Report: ...

    def sort(
        self,
        source: Source | NDArray[Any] | None = None,
        output: Output | None = None,
        *,
        progress: OnProgress | None = None,
        **arguments: Unpack[SortArguments],
    ) -> Report | NDArray[Any]:
        """Sort files, folders or a `cdc:NAME` dataset stably, or return a sorted copy of an array.

        With no source, the workers generate `size` bytes. With no output, the result is verified
        and dropped.
        """
        options.refuse_unknown(arguments, SortArguments, "sort")
        container = formats.container_of(source)
        if container is None:
            names = _names(cast(Source | None, source))
            submission = Submission(self._identity, None, names, arguments)
            return self._submit(submission, output, progress)
        if output is not None:
            raise InputError(
                f"sorting {container.noun} returns {container.noun}; leave out the output, or sort "
                f"a {PurePath(container.file_name).suffix} file"
            )
        with scratch_folder() as scratch:
            path = scratch / container.file_name
            container.save(path, source)
            self.sort(path, path, progress=progress, **arguments)
            result: NDArray[Any] = container.load(path)
            return result

    def run(
        self,
        job: str,
        source: Source,
        output: Output | None = None,
        *,
        progress: OnProgress | None = None,
        **arguments: Unpack[JobArguments],
    ) -> Report:
        """Run a MapReduce job that the workers have, by its name."""
        options.refuse_unknown(arguments, JobArguments, "run")
        submission = Submission(self._identity, job, _names(source), arguments)
        return self._submit(submission, output, progress)

    def put(
        self,
        source: Source,
        name: str,
        *,
        progress: OnProgress | None = None,
        **arguments: Unpack[PutArguments],
    ) -> Dataset:
        """Store files as a dataset, placed by a design. It replaces any dataset of that name."""
        options.refuse_unknown(arguments, PutArguments, "put")
        name, settings = stored.dataset_name(name), options.job_settings(arguments)
        chosen = replace(options.format_options(arguments), wants_order=False)
        with open_workbench() as bench:
            files = open_input(_names(source), chosen, bench, formats.STORED_BY_DEFAULT)
            conversation = Conversation(files, None, progress)
            request = messages.Put(name, files.format.spec, conversation.files(), settings)
            reply = conversation.hold(self._identity(), request, messages.Stocked)
        stored.warn(reply.notes)
        return reply.dataset

    def get(self, name: str, output: Output) -> None:
        """Write a dataset to a file, a folder or a binary stream."""
        name = stored.dataset_name(name)
        with open_destination(_target(output)) as destination, Threads(machine.cores()) as threads:
            stored.save(self._identity(), name, destination, threads)

    def datasets(self) -> list[Dataset]:
        reply = call_master(self._identity(), messages.ListDatasets(), messages.Datasets)
        stored.warn(reply.notes)
        return reply.datasets

    def remove(self, name: str) -> None:
        self._queue(messages.Remove(stored.dataset_name(name)), messages.Done)

    def repair(self, name: str) -> Repair:
        """Check a dataset's manifests and replicas, and restore its design on the present hosts."""
        name = stored.dataset_name(name)
        with open_workbench() as bench:
            return in_session(self._identity(), lambda one: stored.repair(one, name, bench))

    def status(self) -> list[NodeStatus]:
        return in_session(self._identity(), Session.status)

    def jobs(self) -> list[JobStatus]:
        return call_master(self._identity(), messages.ListJobs(), messages.Jobs).jobs

    def cancel(self, job: str) -> None:
        call_master(self._identity(), messages.Cancel(job), messages.Done)

    def _queue(self, request: messages.Message, expected: type[Reply]) -> Reply:
        return Conversation(None, None, None).hold(self._identity(), request, expected)

    def _submit(
        self, submission: Submission, output: Output | None, progress: OnProgress | None
    ) -> Report:
        target = None if output is None else _target(output)
        if self._launches_early:
            self._launch_once()
        return submission.run(target, progress)

    def _launch_once(self) -> Launched:
        with self._starting:
            self._launched = self._launched or self._launch(self._stack)
            return self._launched

    def _identity(self) -> Identity:
        with self._starting:
            identity, wait = self._launch_once()
            try:
                wait()
            except BaseException:
                self.close()
                raise
            self._launched = Launched(identity)
            return identity


def probe(cluster: Cluster) -> messages.Findings:
    """What the planner's probe finds. For cdcctl; not part of the public interface."""
    return cluster._queue(messages.Probe(), messages.Findings)
