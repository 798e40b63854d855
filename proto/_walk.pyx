"""Step through messages that each state their own length."""

from libc.stdint cimport int64_t, uint8_t

from cdcnet.base._cpu cimport load_le32

import numpy as np

from cdcnet.base.errors import KernelError


def message_starts(const uint8_t[::1] bundle not None, int64_t prefix_bytes, int64_t length_at):
    """Where each message starts, then the bundle's size.

    `length_at` bytes into a message's prefix, 32 little-endian bits count the bytes after it.
    """
    cdef int64_t message, at = 0, count = 0, size = bundle.shape[0]
    if not (4 <= prefix_bytes and 0 <= length_at <= prefix_bytes - 4):
        raise KernelError("a message's length lies outside its prefix")
    with nogil:
        while at < size and size - at >= prefix_bytes:
            at += prefix_bytes + <int64_t>load_le32(&bundle[at + length_at])
            count += 1
    if at != size:
        raise KernelError("a bundle ends inside a message")
    result = np.zeros(count + 1, np.int64)
    cdef int64_t[::1] starts = result
    with nogil:
        for message in range(count):
            at = starts[message]
            starts[message + 1] = at + prefix_bytes + <int64_t>load_le32(&bundle[at + length_at])
    return result
