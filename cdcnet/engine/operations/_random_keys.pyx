"""The random keys of a shuffle: those of one worker's records, or a stretch of their order.

The stream is numpy's PCG64: a linear congruential generator of 128 bits, with the XSL-RR output.
"""

from libc.stdint cimport int64_t, uint32_t, uint64_t

from cdcnet.base._cpu cimport uint128

import numpy as np

from cdcnet.base.errors import KernelError


cdef struct Keyed:
    uint64_t key
    int64_t record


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


cdef uint128 wide(number):
    return widen(number >> 64, number & 0xFFFFFFFFFFFFFFFF)


cdef inline uint64_t key_of(uint128 state) noexcept nogil:
    cdef uint64_t folded = <uint64_t>(state >> 64) ^ <uint64_t>state
    cdef uint64_t rotation = <uint64_t>(state >> 122)
    return folded >> rotation | folded << (-rotation & 63)


def next_in_range(state, increment, int64_t[::1] positions not None,
                  const int64_t[::1] counts not None, uint64_t least, uint64_t greatest):
    """From each position of the stream, the next so many numbers that lie in the range.

    They are returned end to end, and each position moves on to just after its last number.
    """
    cdef int64_t row, position, found = 0, end = 0, total = 0
    if len(positions) != len(counts) or least > greatest:
        raise KernelError("the keys that are asked for do not exist")
    for row in range(counts.shape[0]):
        if not 0 <= counts[row] < <int64_t>1 << 40:
            raise KernelError("the keys that are asked for do not exist")
        total += counts[row]
    result = np.empty(total, np.uint64)
    cdef uint64_t[::1] keys = result
    cdef uint128 start = wide(state), step = wide(increment), current, multiplier = MULTIPLIER
    cdef uint64_t key
    with nogil:
        for row in range(counts.shape[0]):
            position, end = positions[row], end + counts[row]
            current = advanced(start, step, position)
            while found < end:
                current, position = current * multiplier + step, position + 1
                # There is no branch here, as the processor could not predict one.
                keys[found] = key = key_of(current)
                found += key - least <= greatest - least
            positions[row] = position
    return result


cdef int shift_for(int bits) except -1:
    if not 1 <= bits <= 30:
        raise KernelError("the keys cannot have so many bins")
    return 64 - bits


def count_bins(state, increment, int64_t records, int bits):
    """How many of the records' keys are in each bin. A key's first `bits` are its bin."""
    cdef int shift = shift_for(bits)
    result = np.zeros(1 << bits, np.uint32)
    cdef uint32_t[::1] counts = result
    cdef uint128 current = wide(state), step = wide(increment), multiplier = MULTIPLIER
    cdef int64_t record
    with nogil:
        for record in range(records):
            current = current * multiplier + step
            counts[key_of(current) >> shift] += 1
    return result


cdef void sort_bin(Keyed *items, int64_t count) noexcept nogil:
    """Shell's sort. Equal keys go by their records."""
    cdef int64_t gap = count, index, at
    cdef Keyed item
    while gap > 1:
        gap = gap // 5 if gap > 40 else 1
        for index in range(gap, count):
            item, at = items[index], index
            while at >= gap and (items[at - gap].key > item.key or (
                    items[at - gap].key == item.key and items[at - gap].record > item.record)):
                items[at] = items[at - gap]
                at -= gap
            items[at] = item


def records_in_bins(state, increment, int64_t records, int bits, uint64_t first,
                    const int64_t[::1] counts not None):
    """The records of the bins from `first` on, in order of key. A count of 0 leaves a bin out."""
    cdef int shift = shift_for(bits)
    if np.min(counts, initial=0) < 0:
        raise KernelError("a bin has a negative count")
    cdef uint64_t bins = counts.shape[0], key, index
    cdef int64_t record, total = np.sum(counts)
    # Each bin has its next free place, and its end.
    cdef int64_t[:, ::1] places = np.cumsum(counts).repeat(2).reshape(-1, 2)
    result = np.zeros(2 * total + 1, np.int64)
    cdef int64_t[::1] found = result
    cdef Keyed *items = <Keyed *>&found[0]
    cdef uint128 current = wide(state), step = wide(increment), multiplier = MULTIPLIER
    with nogil:
        for index in range(bins):
            places[index, 0] -= counts[index]
        for record in range(records):
            current = current * multiplier + step
            key = key_of(current)
            index = (key >> shift) - first
            if index < bins and places[index, 0] < places[index, 1]:
                items[places[index, 0]] = Keyed(key, record)
                places[index, 0] += 1
        for index in range(bins):
            sort_bin(items + places[index, 1] - counts[index], counts[index])
        for record in range(total):
            found[record] = found[2 * record + 1]
    return result[:total]
