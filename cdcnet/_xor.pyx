"""Concatenate, split and XOR, in one pass and with no intermediate copy."""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t
from libc.stdlib cimport free
from libc.string cimport memset

from cdcnet.base._cpu cimport crc_castagnoli, xor_sources
from cdcnet.base._spans cimport Span, Spans, allocate

import numpy as np

from cdcnet.base.errors import KernelError


cdef enum:
    MAX_SOURCES = 257  # the other members of the largest group, and a payload
    MOST_PARTS = 1 << 16


cdef struct Cursor:
    # A range of `left` bytes that starts `offset` into `piece` and runs on through the next ones.
    Span *piece
    int64_t offset
    int64_t left


cdef inline int64_t contiguous(Cursor *cursor) noexcept nogil:
    """Step to the piece of the next byte, and say how many follow it there. Needs left > 0."""
    while cursor.offset >= cursor.piece.length:
        cursor.offset -= cursor.piece.length
        cursor.piece += 1
    return min(cursor.left, cursor.piece.length - cursor.offset)


cdef inline uint8_t *take(Cursor *cursor, int64_t length) noexcept nogil:
    cursor.offset += length
    cursor.left -= length
    return cursor.piece.start + cursor.offset - length


@cython.final
cdef class Segments:
    """Each row (first, end, part, parts) is one of `parts` equal cuts of pieces[first:end]."""

    cdef Spans pieces
    cdef Cursor *items
    cdef readonly int64_t count

    def __cinit__(self, Spans pieces not None, const int64_t[:, :] rows not None):
        cdef int64_t row, piece, first, end, part, parts, total, start, stop
        if rows.shape[1] != 4:
            raise KernelError("a segment table has four columns")
        self.pieces = pieces
        self.items = <Cursor *>allocate(rows.shape[0], sizeof(Cursor))
        with nogil:
            for row in range(rows.shape[0]):
                first, end = rows[row, 0], rows[row, 1]
                part, parts = rows[row, 2], rows[row, 3]
                if not (0 <= first <= end <= pieces.count
                        and 0 <= part < parts <= MOST_PARTS):
                    with gil:
                        raise KernelError(f"segment {row} lies outside its pieces")
                total = 0
                for piece in range(first, end):
                    total += pieces.items[piece].length
                start, stop = total * part // parts, total * (part + 1) // parts
                self.items[row] = Cursor(pieces.items + first, start, stop - start)
        self.count = rows.shape[0]

    def __dealloc__(self):
        free(self.items)

    def lengths(self):
        result = np.empty(self.count, np.int64)
        cdef int64_t[::1] lengths = result
        cdef int64_t row
        for row in range(self.count):
            lengths[row] = self.items[row].left
        return result

    def hashes(self, slice some=slice(None)):
        """The CRC-32C of each segment."""
        cdef int64_t first, end
        first, end, _ = some.indices(self.count)
        result = np.empty(max(end - first, 0), np.int64)
        cdef int64_t[::1] hashes = result
        cdef int64_t row, step
        cdef uint32_t state
        cdef Cursor cursor
        with nogil:
            for row in range(first, end):
                cursor, state = self.items[row], ~<uint32_t>0
                while cursor.left:
                    step = contiguous(&cursor)
                    state = crc_castagnoli(state, take(&cursor, step), step)
                hashes[row - first] = <uint32_t>~state
        return result


cdef void combine(Cursor target, Cursor *sources, int64_t count) noexcept nogil:
    """Fill the target with the XOR of the sources, each cut or zero-padded to its length."""
    cdef const uint8_t *reading[MAX_SOURCES]
    cdef int64_t source, step, active
    while target.left:
        step = contiguous(&target)
        for source in range(count):
            if sources[source].left:
                step = min(step, contiguous(&sources[source]))
        active = 0
        for source in range(count):
            if sources[source].left:
                reading[active] = take(&sources[source], step)
                active += 1
        if active:
            xor_sources(take(&target, step), reading, active, step)
        else:
            memset(take(&target, step), 0, step)


cdef int64_t load(Cursor *sources, Segments segments, int64_t first, int64_t end) except -1 nogil:
    cdef int64_t row
    if not (0 <= first <= end <= segments.count and end - first < MAX_SOURCES):
        with gil:
            raise KernelError("a message names segments that do not exist")
    for row in range(first, end):
        sources[row - first] = segments.items[row]
    return end - first


def encode(Segments segments not None, const int64_t[:] starts not None, Spans payloads not None,
           slice some=slice(None)):
    """Fill payload m with the XOR of segments[starts[m]:starts[m + 1]], for `some` of the m."""
    cdef Cursor sources[MAX_SOURCES]
    cdef int64_t message, count, first, end
    first, end, _ = some.indices(payloads.count)
    if starts.shape[0] != payloads.count + 1 or not payloads.writable:
        raise KernelError("encode needs one writable payload for each message")
    with nogil:
        for message in range(first, end):
            count = load(sources, segments, starts[message], starts[message + 1])
            combine(Cursor(payloads.items + message, 0, payloads.items[message].length),
                    sources, count)


def decode(Segments known not None, const int64_t[:] starts not None, Spans payloads not None,
           Segments wanted not None, slice some=slice(None)):
    """Fill wanted segment m with payload m XOR known[starts[m]:starts[m + 1]], for `some` m."""
    cdef Cursor sources[MAX_SOURCES]
    cdef int64_t message, count, first, end
    first, end, _ = some.indices(payloads.count)
    if not (starts.shape[0] - 1 == payloads.count == wanted.count and wanted.pieces.writable):
        raise KernelError("decode needs one payload and one writable segment for each message")
    with nogil:
        for message in range(first, end):
            count = load(sources, known, starts[message], starts[message + 1])
            sources[count] = Cursor(payloads.items + message, 0, payloads.items[message].length)
            combine(wanted.items[message], sources, count + 1)
