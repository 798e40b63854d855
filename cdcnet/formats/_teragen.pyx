"""The records of Hadoop's TeraGen."""

from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcpy, memset

from cdcnet.base._cpu cimport uint128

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
