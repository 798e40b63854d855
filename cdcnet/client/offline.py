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
from cdcnet.client.scratch import open_resources
from cdcnet.formats._records import Tally
from cdcnet.formats.base import Format, ReadOptions
from cdcnet.formats.extents import ExtentReader
from cdcnet.formats.generate import check_seed
from cdcnet.formats.parts import Part
from cdcnet.formats.pieces import HeldFiles, PieceReader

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


def tally(names: Sequence[str], options: ReadOptions) -> Tally:
    with open_resources() as resources:
        files = open_input(names, options, resources)
        counted = Tally(files.format.layout, zlib=True)
        with (
            ExtentReader(files.extents) as reader,
            closing(Spool(resources.scratch, CLIENT_SPOOL_BYTES)) as spool,
        ):
            source = files.format.piece_reader(
                reader, HeldFiles([range(reader.size)], spool, resources.threads)
            )
            try:
                for keyed in _keyed_pieces(files.format, source):
                    counted.add(keyed)
            except BadRecordError as error:
                raise files.locate(error) from None
    return counted


def _keyed_pieces(records: Format, source: PieceReader) -> Iterator[Buffer]:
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
