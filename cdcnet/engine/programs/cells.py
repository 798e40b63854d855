"""A record of any format as text, for the jobs that are included."""

import numpy as np


def text_of(record: object) -> str:
    """A table's cells are joined by tabs, without the names of their columns."""
    if isinstance(record, np.generic):
        record = record.tolist()
    if isinstance(record, dict):
        record = list(record.values())
    if isinstance(record, list | tuple):
        return "\t".join(map(text_of, record))
    if isinstance(record, bytes):
        return record.decode(errors="surrogateescape")
    return "" if record is None else str(record)
