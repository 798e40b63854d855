"""Put keyed records together, and take them apart."""

from libc.stdint cimport int64_t, uint8_t
from libc.stdlib cimport free
from libc.string cimport memcpy

from cdcnet.base._cpu cimport load_le32
from cdcnet.base._spans cimport Span, Spans, allocate
from cdcnet.formats._records cimport KEYED_PREFIX_BYTES

import numpy as np

from cdcnet.base.errors import KernelError


cdef inline void store_le32(uint8_t *target, int64_t value) noexcept nogil:
    target[0], target[1], target[2], target[3] = value, value >> 8, value >> 16, value >> 24


def join(list keys not None, Spans payloads not None):
    """Record i has span i of each of the `keys` for its key, one after the other.

    Returns the records, and where each starts, followed by the total.
    """
    cdef Spans key
    cdef int64_t row, column, columns = len(keys)
    cdef int64_t size = payloads.total_bytes + KEYED_PREFIX_BYTES * payloads.count
    for key in keys:
        if key is None or key.count != payloads.count:
            raise KernelError("there are not as many keys as records")
        size += key.total_bytes
    if size >> 32:
        raise KernelError("a batch of records is 4 GiB or more")
    result, record_starts = np.empty(size, np.uint8), np.empty(payloads.count + 1, np.int64)
    cdef uint8_t[::1] target = result
    cdef int64_t[::1] starts = record_starts
    cdef uint8_t *at = &target[0]
    cdef uint8_t *record
    cdef Span span
    cdef Span **tables = <Span **>allocate(columns, sizeof(Span *))
    for column, key in enumerate(keys):
        tables[column] = key.items
    with nogil:
        for row in range(payloads.count):
            starts[row] = at - &target[0]
            record, at = at, at + KEYED_PREFIX_BYTES
            for column in range(columns):
                span = tables[column][row]
                memcpy(at, span.start, span.length)
                at += span.length
            span = payloads.items[row]
            store_le32(record, at - record - KEYED_PREFIX_BYTES)
            store_le32(record + 4, span.length)
            memcpy(at, span.start, span.length)
            at += span.length
    free(tables)
    starts[payloads.count] = size
    return result, record_starts


def payloads(data):
    """The payloads alone, end to end."""
    return payloads_of(Spans([data]))[0]


def payloads_of(Spans records not None):
    """The same for several spans, and how many bytes are left of each."""
    result = np.empty(records.total_bytes, np.uint8)
    result_lengths = np.zeros(records.count, np.int64)
    cdef uint8_t[::1] target = result
    cdef int64_t[::1] lengths = result_lengths
    cdef int64_t index, start, length, at = 0, written = 0
    cdef Span span = Span(NULL, 0)
    with nogil:
        for index in range(records.count):
            span, at = records.items[index], 0
            while span.length - at >= KEYED_PREFIX_BYTES:
                start = at + KEYED_PREFIX_BYTES + load_le32(span.start + at)
                length = load_le32(span.start + at + 4)
                if start + length > span.length:
                    break
                memcpy(&target[written], span.start + start, length)
                at, written = start + length, written + length
                lengths[index] += length
            if at != span.length:
                break
    if at != span.length:
        raise KernelError("the data ends inside a record")
    return result[:written], result_lengths
