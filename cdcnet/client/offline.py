"""Making and checking files of records, with no cluster."""

import shutil
from collections.abc import Sequence
from typing import BinaryIO

from cdcnet.base.errors import BadRecordError, InputError, JobError, os_errors_as
from cdcnet.base.limits import MIB
from cdcnet.base.units import show_size
from cdcnet.client.inputs import open_input
from cdcnet.client.outputs import open_destination
from cdcnet.client.scratch import scratch_folder
from cdcnet.formats import generate, open_format
from cdcnet.formats._records import Tally
from cdcnet.formats.base import Options
from cdcnet.formats.extents import ExtentReader
from cdcnet.specs.records import FormatSpec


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
