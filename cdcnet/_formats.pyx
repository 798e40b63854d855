"""The loops of the formats that numpy cannot express."""

from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcpy, memset

from cdcnet._cpu cimport uint128

import numpy as np


cdef inline uint128 widen(value):
    return <uint128><uint64_t>(value >> 64) << 64 | <uint64_t>(value & 0xFFFFFFFFFFFFFFFF)


def teragen(state, multiplier, increment, uint64_t first, int64_t count):
    """TeraGen's records from number `first` on, given the generator's state before that one."""
    result = np.empty(count * 100, np.uint8)
    cdef uint8_t[::1] target = result
    cdef uint128 x = widen(state), a = widen(multiplier), c = widen(increment)
    cdef const char *digits = b"0123456789ABCDEF"
    cdef uint8_t *record
    cdef int64_t index, at
    with nogil:
        for index in range(count):
            x = a * x + c
            record = &target[100 * index]
            for at in range(10):
                record[at] = <uint8_t>(x >> 120 - 8 * at)
            record[10], record[11] = 0x00, 0x11
            memset(record + 12, digits[0], 16)
            for at in range(16):
                record[28 + at] = digits[(first + index) >> 60 - 4 * at & 15]
            memcpy(record + 44, b"\x88\x99\xaa\xbb", 4)
            for at in range(12):
                memset(record + 48 + 4 * at, digits[<uint64_t>x >> 44 - 4 * at & 15], 4)
            memcpy(record + 96, b"\xcc\xdd\xee\xff", 4)
    return result


cdef enum:
    QUOTE = 34
    LF = 10
    CR = 13
    SPACE = 32


cdef int64_t find_rows(const uint8_t[::1] data, uint8_t separator, bint padded, bint final,
                       int64_t *ends) noexcept nogil:
    cdef int64_t at, count = 0, size = data.shape[0]
    cdef bint quoted = False, may_open = True, just_closed = False
    cdef uint8_t byte
    for at in range(size):
        byte = data[at]
        if quoted:
            quoted, just_closed = byte != QUOTE, byte == QUOTE
        elif byte == QUOTE:
            # As in Python's csv, a quote in the middle of a field is an ordinary character.
            quoted, may_open, just_closed = may_open or just_closed, False, False
        else:
            may_open = (byte == separator or byte == LF or byte == CR
                        or (padded and may_open and byte == SPACE))
            just_closed = False
            if byte == LF or (byte == CR and (data[at + 1] != LF if at + 1 < size else final)):
                if ends:
                    ends[count] = at + 1
                count += 1
    return count


def row_ends(const uint8_t[::1] data not None, uint8_t separator, bint padded, bint final):
    """Where each whole CSV row ends. `padded` allows spaces before an opening quote.

    A CR as the last byte ends a row only if the data is `final`, as an LF may follow it.
    """
    cdef int64_t count
    with nogil:
        count = find_rows(data, separator, padded, final, NULL)
    result = np.empty(count, np.int64)
    cdef int64_t[::1] ends = result
    with nogil:
        find_rows(data, separator, padded, final, &ends[0] if count else NULL)
    return result
