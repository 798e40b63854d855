"""Read many bursts of datagrams in one system call, which Python's socket module cannot."""

from libc.errno cimport EAGAIN, EINTR, errno
from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memcpy, memset
from posix.time cimport timespec
from posix.uio cimport iovec

import os

import numpy as np


cdef extern from "<sys/socket.h>" nogil:
    struct msghdr:
        iovec *msg_iov
        size_t msg_iovlen
        void *msg_control
        size_t msg_controllen
    struct mmsghdr:
        msghdr msg_hdr
        unsigned int msg_len
    struct cmsghdr:
        int cmsg_level
    int recvmmsg(int descriptor, mmsghdr *messages, unsigned int count, int flags, timespec *wait)
    cmsghdr *CMSG_FIRSTHDR(msghdr *message)
    cmsghdr *CMSG_NXTHDR(msghdr *message, cmsghdr *note)
    uint8_t *CMSG_DATA(cmsghdr *note)
    enum: MSG_DONTWAIT, SOL_SOCKET


cpdef enum:
    BURST_BYTES = 1 << 16
    MOST_BURSTS = 32

cdef enum:
    CONTROL_WORDS = 16


def receive_bursts(int descriptor, uint8_t[::1] buffer not None, double clock_offset,
                   double earliest):
    """The waiting bursts, and their bytes in all.

    A burst is its offset in the buffer, its size, that of its datagrams, and when it arrived: the
    wall clock less `clock_offset`, and `earliest` at the least. The socket has no other control
    messages than those two.
    """
    cdef mmsghdr messages[MOST_BURSTS]
    cdef iovec vectors[MOST_BURSTS]
    cdef int64_t controls[MOST_BURSTS][CONTROL_WORDS]
    cdef int index, step, count = min(buffer.shape[0] // BURST_BYTES, MOST_BURSTS)
    cdef cmsghdr *note
    cdef timespec stamp
    cdef double arrived
    cdef int64_t total_bytes = 0
    memset(messages, 0, sizeof(messages))
    for index in range(count):
        vectors[index].iov_base, vectors[index].iov_len = &buffer[index * BURST_BYTES], BURST_BYTES
        messages[index].msg_hdr.msg_iov, messages[index].msg_hdr.msg_iovlen = vectors + index, 1
        messages[index].msg_hdr.msg_control = controls[index]
        messages[index].msg_hdr.msg_controllen = sizeof(controls[index])
    count = recvmmsg(descriptor, messages, count, MSG_DONTWAIT, NULL)
    cdef int failure = errno
    if count < 0 and failure != EAGAIN and failure != EINTR:
        raise OSError(failure, os.strerror(failure))
    result = np.empty((max(count, 0), 4))
    cdef double[:, ::1] bursts = result
    for index in range(count):
        step, arrived = messages[index].msg_len, earliest
        note = CMSG_FIRSTHDR(&messages[index].msg_hdr)
        while note:
            if note.cmsg_level == SOL_SOCKET:
                memcpy(&stamp, CMSG_DATA(note), sizeof(stamp))
                arrived = max(stamp.tv_sec + stamp.tv_nsec / 1e9 - clock_offset, earliest)
            else:
                memcpy(&step, CMSG_DATA(note), sizeof(step))
            note = CMSG_NXTHDR(&messages[index].msg_hdr, note)
        bursts[index, 0], bursts[index, 1] = index * BURST_BYTES, messages[index].msg_len
        bursts[index, 2], bursts[index, 3] = step, arrived
        total_bytes += messages[index].msg_len
    return result, total_bytes
