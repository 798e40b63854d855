"""The random keys of a shuffle: all of them, or those of one worker's records.

The stream is numpy's PCG64: a linear congruential generator of 128 bits, with the XSL-RR output.
"""

from libc.stdint cimport int64_t, uint64_t

from cdcnet.base._cpu cimport uint128

import numpy as np

from cdcnet.base.errors import KernelError


cdef inline uint128 widen(uint64_t high, uint64_t low) noexcept nogil:
    return <uint128>high << 64 | low


cdef uint128 MULTIPLIER = widen(0x2360ED051FC65DA4ULL, 0x4385DF649FCCF645ULL)


cdef uint128 advanced(uint128 state, uint128 increment, uint64_t steps) noexcept nogil:
    """Jump ahead, by a step that doubles in length for each bit of `steps`."""
    cdef uint128 multiplier = MULTIPLIER
    while steps:
        if steps & 1:
            state = state * multiplier + increment
        increment, multiplier = (multiplier + 1) * increment, multiplier * multiplier
        steps >>= 1
    return state


cdef inline uint64_t moved(uint64_t key, const uint64_t *starts, const uint64_t *shifts,
                           int64_t count) noexcept nogil:
    """Add the shift of the last start that the key has reached. The search has no branch."""
    cdef int64_t first = 0, half
    while count > 1:
        half = count >> 1
        first += half * (starts[first + half] <= key)
        count -= half
    return key + shifts[first]


def next_in_range(state, increment, int64_t[::1] positions not None,
                  const int64_t[::1] counts not None, uint64_t least, uint64_t greatest,
                  const uint64_t[::1] starts=None, const uint64_t[::1] shifts=None):
    """From each position of the stream, the next so many numbers that lie in the range.

    They are returned end to end, and each position moves on to just after its last number.
    If the rising `starts` are given, each number first gets the shift of the one that it follows.
    The shifts must only reorder those intervals, or the range might never be met.
    """
    cdef int64_t intervals = 0 if starts is None else starts.shape[0]
    if intervals and (shifts is None or shifts.shape[0] != intervals):
        raise KernelError("each interval of keys needs one shift")
    cdef int64_t row, position, found = 0, end = 0, total = 0
    if len(positions) != len(counts) or least > greatest:
        raise KernelError("the keys that are asked for do not exist")
    for row in range(counts.shape[0]):
        if not 0 <= counts[row] < <int64_t>1 << 40:
            raise KernelError("the keys that are asked for do not exist")
        total += counts[row]
    result = np.empty(total, np.uint64)
    cdef uint64_t[::1] keys = result
    cdef uint128 start = widen(state >> 64, state & 0xFFFFFFFFFFFFFFFF)
    cdef uint128 step = widen(increment >> 64, increment & 0xFFFFFFFFFFFFFFFF)
    cdef uint128 current, multiplier = MULTIPLIER
    cdef uint64_t folded, rotation, key
    with nogil:
        for row in range(counts.shape[0]):
            position, end = positions[row], end + counts[row]
            current = advanced(start, step, position)
            while found < end:
                current, position = current * multiplier + step, position + 1
                folded = <uint64_t>(current >> 64) ^ <uint64_t>current
                rotation = <uint64_t>(current >> 122)
                key = folded >> rotation | folded << (-rotation & 63)
                if intervals:
                    key = moved(key, &starts[0], &shifts[0], intervals)
                # There is no branch here, as the processor could not predict one.
                keys[found] = key
                found += key - least <= greatest - least
            positions[row] = position
    return result
