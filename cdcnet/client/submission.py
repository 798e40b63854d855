"""One sort or user's job, from the user's arguments to a committed output."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import msgspec

from cdcnet import formats
from cdcnet.base.errors import BadRecordError, InputError
from cdcnet.base.units import parse_size
from cdcnet.client import options, stored
from cdcnet.client.conversation import Conversation, OnProgress
from cdcnet.client.inputs import Input, open_input
from cdcnet.client.outputs import open_destination
from cdcnet.client.scratch import scratch_folder
from cdcnet.formats.base import Format
from cdcnet.formats.generate import check_seed
from cdcnet.jobs import job_class, open_job
from cdcnet.net.connect import Identity
from cdcnet.proto import messages
from cdcnet.specs.records import JobSpec
from cdcnet.specs.report import Report

DEFAULT_SIZE = "240MB"


class Submission:
    """`cluster` is called only once the input and the output have passed their checks."""

    def __init__(
        self,
        cluster: Callable[[], Identity],
        program: str | None,
        names: Sequence[str],
        given: Mapping[str, Any],
    ) -> None:
        self._cluster = cluster
        self._program = program
        self._default_format = job_class(program).default_format
        self._names = names
        self._given = given
        self._options = options.format_options(given)
        self._settings = options.job_settings(given)
        self._download_s = 0.0

    def run(self, output: str | BinaryIO | None, on_progress: OnProgress | None) -> Report:
        with ExitStack() as stack:
            scratch = stack.enter_context(scratch_folder())
            target: messages.ToFiles | messages.ToDataset | None = None
            destination, copies = None, self._given.get("copies")
            if isinstance(output, str) and output.startswith(stored.PREFIX):
                target = messages.ToDataset(stored.dataset_name(output), copies)
            elif copies is not None:
                raise InputError("--copies is for an output that is stored, as with -o cdc:NAME")
            elif output is not None:
                destination = stack.enter_context(open_destination(output))
                target = messages.ToFiles(str(destination.staging))

            input_format, source = self._open_source(scratch)
            spec = JobSpec(input_format.spec, self._program)
            output_format = formats.open_format(open_job(spec).output_format)
            files = source if isinstance(source, Input) else None
            conversation = Conversation(
                files, destination.staging if destination else None, on_progress
            )
            description = " ".join([self._program or "sort", *self._names[:3]])
            request = messages.Submit(
                description,
                spec,
                conversation.files() if isinstance(source, Input) else source,
                target,
                self._settings,
            )
            try:
                report = conversation.hold(self._cluster(), request, messages.Finished).report
            except BadRecordError as error:
                # The line can only be counted in a copy of the dataset.
                raise self._open_files(scratch).locate(error) from None
            began = time.perf_counter()
            if destination:
                destination.commit(output_format, conversation.parts)
            seconds = msgspec.structs.replace(
                report.seconds,
                place=report.seconds.place + self._download_s,
                total=report.seconds.total + time.perf_counter() - began,
            )
            return msgspec.structs.replace(report, seconds=seconds)

    def _open_source(
        self, scratch: Path
    ) -> tuple[Format, Input | messages.Stored | messages.Generated]:
        if not self._names:
            return self._generated()
        if self._given.get("size") is not None:
            raise InputError("--size is for generated input; leave out either it or the input")
        if len(self._names) == 1 and self._names[0].startswith(stored.PREFIX):
            name = stored.dataset_name(self._names[0])
            found = stored.lookup(self._cluster(), name)
            contents = found.contents
            format_name = formats.name_for_dataset(contents, self._options, self._default_format)
            self._options = replace(self._options, format=format_name)
            in_place = stored.format_in_place(format_name, contents, self._options, self._settings)
            if in_place and found.is_on_workers:
                stored.warn(found.notes)
                return in_place, messages.Stored(name, contents.folder)
        files = self._open_files(scratch)
        return files.format, files

    def _open_files(self, scratch: Path) -> Input:
        """Datasets that cannot be used where they lie come down first, as placement."""
        paths, chosen = [], self._options
        for name in self._names:
            if name.startswith(stored.PREFIX):
                began = time.perf_counter()
                path, spec = stored.copy_to(self._cluster(), stored.dataset_name(name), scratch)
                name, chosen = str(path), stored.options_for_copy(chosen, spec)
                self._download_s += time.perf_counter() - began
            paths.append(name)
        files = open_input(paths, chosen, scratch, self._default_format)
        return replace(
            files, labels=[label.removeprefix(f"{scratch}{os.sep}") for label in files.labels]
        )

    def _generated(self) -> tuple[Format, messages.Generated]:
        name = self._options.format or formats.GENERATED_BY_DEFAULT
        generator = formats.open_generator(name, self._options.reverse)
        self._options.refuse_all_but(name, generator.options)
        size = self._given.get("size")
        size = parse_size(DEFAULT_SIZE if size is None else size)
        source = messages.Generated(
            size - size % generator.record_bytes, check_seed(self._given.get("seed", 0))
        )
        return generator, source
