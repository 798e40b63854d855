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
from cdcnet.formats._records import Tally
from cdcnet.formats.base import Format, Options
from cdcnet.formats.extents import ExtentReader
from cdcnet.formats.generate import check_seed
from cdcnet.formats.parts import Part


def write_generated(output: str | BinaryIO, generator: Format, records: int, seed: int) -> None:
    size = records * generator.record_bytes
    with open_destination(output) as destination:
        if size > shutil.disk_usage(destination.staging).free:
            raise InputError(f"{show_size(size)} does not fit on that disk; choose a smaller size")
        path = destination.staging / "records"
        with os_errors_as(JobError, f"cannot write {destination.name}"), path.open("wb") as file:
            file.writelines(chunk.data for chunk in generator.generate(check_seed(seed), 0, size))
        destination.commit(generator, [Part(path, size)])


def tally(names: Sequence[str], options: Options) -> Tally:
    with scratch_folder() as scratch:
        files = open_input(names, options, scratch)
        counted = Tally(files.format.layout, zlib=True)
        with ExtentReader(files.extents) as reader:
            everything, position, step = range(reader.size), 0, MIB
            try:
                while wanted := everything[position : position + step]:
                    buffer = memoryview(bytearray(len(wanted)))
                    piece = files.format.read_piece(reader, wanted, everything, buffer)
                    if wanted.stop == reader.size and not piece:
                        raise BadRecordError("the input ends inside this record", 0)
                    counted.add(files.format.keyed(piece))
                    position, step = position + len(piece), MIB if piece else 2 * step
            except BadRecordError as error:
                raise files.locate(BadRecordError(str(error), position + error.offset)) from None
    return counted
