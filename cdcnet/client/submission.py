"""One sort, shuffle or user's job, from the user's arguments to a committed output."""

import logging
import os
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, BinaryIO

import msgspec

from cdcnet import formats
from cdcnet.base.errors import BadRecordError, InputError
from cdcnet.base.text import PRINTED_LOGGER
from cdcnet.base.units import parse_size
from cdcnet.client import options, stored
from cdcnet.client.inputs import Input, open_input
from cdcnet.client.job_connection import JobConnection, OnProgress
from cdcnet.client.outputs import Destination, holds_data, open_destination
from cdcnet.client.scratch import open_resources
from cdcnet.formats.base import Format, Resources
from cdcnet.formats.generate import check_seed
from cdcnet.net.connect import Identity
from cdcnet.operations import job_class, open_job
from cdcnet.proto import messages
from cdcnet.specs.records import JobSpec
from cdcnet.specs.report import Report

DEFAULT_SIZE = "240MB"


def _as_folder(output: str | BinaryIO | None) -> str:
    """For --parts. A new name with no extension can only mean one."""
    if isinstance(output, str) and not output.startswith(stored.PREFIX):
        is_new = not (os.path.lexists(output) or formats.extension_of(output))
        if is_new or output.endswith("/") or os.path.isdir(output):
            return os.path.join(output, "")
    raise InputError("--parts writes a folder; name one, as in -o DIR/")


class Submission:
    """`cluster` is called only once the input and the output have passed their checks."""

    def __init__(
        self,
        cluster: Callable[[], Identity],
        program: str | None,
        names: Sequence[str],
        given: Mapping[str, Any],
        seed: int | None = None,
    ) -> None:
        """With a `program`, it is a user's job, and with a `seed`, a shuffle."""
        self._cluster = cluster
        self._program = program
        self._seed = seed
        self._default_format = job_class(program, seed).default_format
        self._names = names
        self._given = given
        is_sort = program is None and seed is None
        self._options = replace(options.format_options(given), wants_order=is_sort)
        self._settings = options.job_settings(given)
        self._download_s = 0.0
        self._folders_read: dict[str, str] = {}  # The version of each dataset that is an input.

    def run(self, output: str | BinaryIO | None, on_progress: OnProgress | None) -> Report:
        with ExitStack() as stack:
            resources = stack.enter_context(open_resources(self._settings.threads))
            target: Destination | messages.ToDataset | None = None
            copies = self._given.get("copies")
            if self._given.get("parts") is not None:
                output = _as_folder(output)
            if isinstance(output, str) and output.startswith(stored.PREFIX):
                target = messages.ToDataset(stored.dataset_name(output), copies)
            elif copies is not None:
                raise InputError("--copies is for an output that is stored, as with -o cdc:NAME")
            elif output is not None:
                target = stack.enter_context(open_destination(output))
            if isinstance(output, str) and not self._names and self._given.get("size") is None:
                self._refuse_to_replace(output)
            try:
                input_format, source = self._open_source(resources)
                if isinstance(source, Input) and isinstance(output, str):
                    source.refuse_to_replace(output, partial(self._holds_data, output))
                return self._run(input_format, source, target, resources, on_progress)
            except BadRecordError:
                # Only a copy of the dataset shows the line, or what its whole column means.
                files = self._open_files(resources)
                return self._run(files.format, files, target, resources, on_progress)

    def _run(
        self,
        input_format: Format,
        source: Input | messages.Stored | messages.Generated,
        target: Destination | messages.ToDataset | None,
        resources: Resources,
        on_progress: OnProgress | None,
    ) -> Report:
        spec = JobSpec(input_format.spec, self._program, self._seed, self._options.unique)
        output_format = formats.open_format(open_job(spec).output_format)
        files, staging = source if isinstance(source, Input) else None, None
        if isinstance(target, messages.ToDataset):
            target = msgspec.structs.replace(target, replaces=self._folders_read.get(target.name))
        elif target:
            if files:
                target.originals = files.originals
            inputs = self._names if self._program is None else ()
            formats.check_output_name(target.name, output_format, inputs)
            staging = messages.ToFiles(
                str(target.staging),
                target.keeps_parts,
                output_format.lead_bytes,
                self._given.get("parts"),
            )
        connection = JobConnection(files, staging, on_progress)
        verb = "sort" if self._seed is None else "shuffle"
        request = messages.Submit(
            " ".join([self._program or verb, *self._names[:3]]),
            spec,
            connection.files() if isinstance(source, Input) else source,
            staging if isinstance(target, Destination) else target,
            self._settings,
        )
        report = connection.hold(self._cluster(), request, messages.Finished).report
        began = time.perf_counter()
        if isinstance(target, Destination):
            target.commit(output_format, connection.parts, resources.threads)
        seconds = msgspec.structs.replace(
            report.seconds,
            place=report.seconds.place + self._download_s,
            total=report.seconds.total + time.perf_counter() - began,
        )
        reading = files or input_format
        for line in report.printed:
            logging.getLogger(PRINTED_LOGGER).warning("%s", line)
        notes = (
            reading.notes + report.notes + options.unused(self._given, report, bool(self._names))
        )
        return msgspec.structs.replace(
            report, seconds=seconds, read_as=reading.read_as, notes=notes
        )

    def _holds_data(self, output: str) -> bool:
        if output.startswith(stored.PREFIX):
            return stored.exists(self._cluster(), stored.dataset_name(output))
        return holds_data(output)

    def _refuse_to_replace(self, output: str) -> None:
        if self._holds_data(output):
            raise InputError(
                f"no input is named, so {output} would be replaced by generated records; name the "
                "input, or - for standard input, or give --size to generate"
            )

    def _open_source(
        self, resources: Resources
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
                self._folders_read = {name: contents.folder}
                return in_place, messages.Stored(name, contents.folder)
        files = self._open_files(resources)
        return files.format, files

    def _open_files(self, resources: Resources) -> Input:
        """Datasets that cannot be used where they lie come down first, as placement."""
        began = time.perf_counter()
        copies = stored.copy_datasets(self._cluster, self._names, self._options, resources)
        if copies.folders:
            self._download_s += time.perf_counter() - began
        self._folders_read = copies.folders
        return open_input(copies.paths, copies.options, resources, self._default_format)

    def _generated(self) -> tuple[Format, messages.Generated]:
        name = self._options.format or formats.GENERATED_BY_DEFAULT
        generator = formats.open_generator(name, self._options.reverse)
        self._options.refuse_all_but(name, generator.options)
        size = self._given.get("size")
        size = parse_size(DEFAULT_SIZE if size is None else size)
        source = messages.Generated(
            size - size % generator.record_bytes, check_seed(self._given.get("seed") or 0)
        )
        return generator, source
