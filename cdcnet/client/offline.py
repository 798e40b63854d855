"""Making and checking files of records, with no cluster."""

import shutil
from collections.abc import Sequence
from typing import BinaryIO

from cdcnet._records import Tally
from cdcnet.client.inputs import open_input
from cdcnet.client.outputs import open_destination
from cdcnet.client.scratch import scratch_folder
from cdcnet.errors import BadRecordError, InputError, JobError, os_errors_as
from cdcnet.extents import ExtentReader
from cdcnet.formats import generate, open_format
from cdcnet.formats.base import FormatSpec, Options
from cdcnet.limits import MIB
from cdcnet.units import show_size


def write_generated(output: str | BinaryIO, name: str, records: int, seed: int) -> None:
    size = records * generate.record_bytes(name)
    with open_destination(output) as destination:
        if size > shutil.disk_usage(destination.staging).free:
            raise InputError(f"{show_size(size)} does not fit on that disk; choose a smaller size")
        part = destination.staging / "records"
        with os_errors_as(JobError, f"cannot write {destination.name}"), part.open("wb") as file:
            file.writelines(
                chunk.data for chunk in generate.generate(name, generate.check_seed(seed), 0, size)
            )
        destination.commit(open_format(FormatSpec(name)), [part])


def tally(names: Sequence[str], options: Options) -> Tally:
    with scratch_folder() as scratch:
        files = open_input(names, options, scratch)
        counted = Tally(files.format.layout, zlib=True)
        with ExtentReader(files.extents) as reader:
            position, step = 0, MIB
            try:
                while position < reader.size:
                    data, final = (
                        memoryview(reader.read(position, step)),
                        position + step >= reader.size,
                    )
                    whole = files.format.whole_bytes(data, final)
                    if final and not whole:
                        raise BadRecordError("the input ends inside this record", 0)
                    counted.add(files.format.keyed(data[:whole]))
                    position, step = position + whole, MIB if whole else 2 * step
            except BadRecordError as error:
                raise files.locate(BadRecordError(str(error), position + error.offset)) from None
    return counted
