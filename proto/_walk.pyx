"""Step through messages that each state their own id and length."""

from libc.stdint cimport int64_t, uint8_t

from cdcnet.base._cpu cimport load_le32

import numpy as np

from cdcnet.base.errors import KernelError


def walk_messages(const uint8_t[::1] bundle not None, int64_t prefix_bytes, int64_t id_at,
                  int64_t length_at):
    """Returns where each message starts, followed by the bundle's size, and the messages' ids.

    `id_at` bytes into a message's prefix, 32 little-endian bits are its id. Those at `length_at`
    count the bytes after the prefix. It keeps the GIL, as handing that over would take longer.
    """
    cdef int64_t message, at = 0, count = 0, size = bundle.shape[0]
    if not (4 <= prefix_bytes and 0 <= min(id_at, length_at)
            and max(id_at, length_at) <= prefix_bytes - 4):
        raise KernelError("a message's id or length lies outside its prefix")
    while at < size and size - at >= prefix_bytes:
        at += prefix_bytes + <int64_t>load_le32(&bundle[at + length_at])
        count += 1
    if at != size:
        raise KernelError("a bundle ends inside a message")
    result = np.zeros(2 * count + 1, np.int64)
    cdef int64_t[::1] starts_then_ids = result
    for message in range(count):
        at = starts_then_ids[message]
        starts_then_ids[count + 1 + message] = load_le32(&bundle[at + id_at])
        at += prefix_bytes + <int64_t>load_le32(&bundle[at + length_at])
        starts_then_ids[message + 1] = at
    return result[:count + 1], result[count + 1:]
