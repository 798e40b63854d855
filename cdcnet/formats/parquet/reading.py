"""Row groups from a file, a batch at a time, with its damage as our errors."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from cdcnet.base.errors import BadRecordError

_BUFFER_BYTES = 64 * 1024  # for each column. With none, a row group would be read whole.


@contextmanager
def damage_at(offset: int) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        if isinstance(error, MemoryError) or getattr(error, "errno", None):
            raise
        cause = " ".join(str(error).split()).rstrip(".")
        raise BadRecordError(
            f"the file is truncated, damaged or not Parquet ({cause}); copy it again, or check "
            "--format",
            offset,
        ) from None


def open_file(
    stream: BinaryIO,
    int96_unit: str = "ns",
    footer: pq.FileMetaData | None = None,
    dictionaries: list[int] | None = None,
) -> pq.ParquetFile:
    return pq.ParquetFile(
        stream,
        metadata=footer,
        read_dictionary=dictionaries,
        buffer_size=_BUFFER_BYTES,
        pre_buffer=False,
        coerce_int96_timestamp_unit=int96_unit,
        page_checksum_verification=True,
    )


def batches(
    file: pq.ParquetFile, group: int, rows: int, leaves: list[int] | None = None
) -> Iterator[pa.RecordBatch]:
    """On the caller's thread alone."""
    found: Iterator[pa.RecordBatch] = file.reader.iter_batches(
        rows, [group], leaves, use_threads=False
    )
    return found
