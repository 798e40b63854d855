"""A random order that needs no memory: a Feistel network, applied until the result is in range.

It decides what users' splits hold, so releases must never change it.
"""

from libc.stdint cimport int64_t, uint64_t

import numpy as np

from cdcnet.base.errors import KernelError

cdef enum:
    ROUNDS = 8


cdef inline uint64_t mixed(uint64_t value) noexcept nogil:
    """This is SplitMix64's output function."""
    value = (value ^ value >> 30) * 0xBF58476D1CE4E5B9ULL
    value = (value ^ value >> 27) * 0x94D049BB133111EBULL
    return value ^ value >> 31


def scrambled(const int64_t[::1] numbers not None, size, uint64_t seed):
    """Where the seed's order of `size` numbers takes each of these."""
    cdef int half = max((size - 1).bit_length() + 1, 4) // 2, turn
    cdef uint64_t end = size, mask = (<uint64_t>1 << half) - 1, key = mixed(seed), value
    result = np.empty(numbers.shape[0], np.int64)
    cdef int64_t[::1] found = result
    cdef int64_t index
    for index in range(numbers.shape[0]):
        value = numbers[index]
        if value >= end:
            raise KernelError("a number is outside of its order")
        while True:
            for turn in range(ROUNDS):
                value = (value & mask) << half | (
                    value >> half ^ mixed(key + ROUNDS * (value & mask) + turn) & mask)
            if value < end:
                break
        found[index] = value
    return result
