"""Making and checking files of records, with no cluster."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import closing
from math import ceil
from typing import BinaryIO

from cdcnet import formats
from cdcnet.base.arrays import Buffer
from cdcnet.base.errors import BadRecordError, InputError, JobError, os_errors_as
from cdcnet.base.limits import CLIENT_SPOOL_BYTES, MIB
from cdcnet.base.spool import Spool
from cdcnet.base.units import show_size
from cdcnet.client.inputs import open_input
from cdcnet.client.outputs import open_destination
from cdcnet.client.scratch import open_workbench
from cdcnet.formats._records import Tally
from cdcnet.formats.base import Format, Options
from cdcnet.formats.extents import ExtentReader
from cdcnet.formats.generate import check_seed
from cdcnet.formats.parts import Part
from cdcnet.formats.source import Holding, Source

_KEYED_PIECE_BYTES = 2 * MIB


def write_generated(output: str | BinaryIO, generator: Format, records: int, seed: int) -> None:
    size = records * generator.record_bytes
    with open_destination(output) as destination:
        formats.check_output_name(destination.name, generator)
        if size > shutil.disk_usage(destination.staging).free:
            raise InputError(f"{show_size(size)} does not fit on that disk; choose a smaller size")
        path = destination.staging / "records"
        with os_errors_as(JobError, f"cannot write {destination.name}"), path.open("wb") as file:
            file.writelines(chunk.data for chunk in generator.generate(check_seed(seed), 0, size))
        destination.commit(generator, [[Part(path, size)]])


def tally(names: Sequence[str], options: Options) -> Tally:
    with open_workbench() as bench:
        files = open_input(names, options, bench)
        counted = Tally(files.format.layout, zlib=True)
        with (
            ExtentReader(files.extents) as reader,
            closing(Spool(bench.scratch, CLIENT_SPOOL_BYTES)) as spool,
        ):
            source = files.format.source(
                reader, Holding([range(reader.size)], spool, bench.threads)
            )
            try:
                for keyed in _keyed_pieces(files.format, source):
                    counted.add(keyed)
            except BadRecordError as error:
                raise files.locate(error) from None
    return counted


def _keyed_pieces(records: Format, source: Source) -> Iterator[Buffer]:
    everything = range(source.reader.size)
    usual_step = ceil(_KEYED_PIECE_BYTES / records.expansion_of(len(everything)))
    position, step = 0, usual_step
    while wanted := everything[position : position + step]:
        source.prepare([wanted], lambda: None)
        try:
            raw = source.read(wanted, everything, memoryview(bytearray(len(wanted))))
            if wanted.stop == everything.stop and not raw:
                raise BadRecordError("the input ends inside this record", 0)
            yield records.keyed(source.decode(position, raw))
        except BadRecordError as error:
            raise BadRecordError(str(error), position + error.offset) from None
        position, step = position + len(raw), usual_step if raw else 2 * step
