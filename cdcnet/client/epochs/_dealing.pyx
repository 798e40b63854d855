"""Deal each step's records to ranks whose hosts hold them: a maximum flow, by augmenting paths."""

from libc.stdint cimport int16_t, int64_t

import numpy as np

from cdcnet.base.errors import KernelError

cdef enum:
    NONE = -1
    ANY = -2

NO_HOST, ANY_RANK = NONE, ANY


cdef class Matching:
    cdef const int16_t[:, ::1] holders
    cdef int64_t[::1] room, first, came_by, seen, queue  # These go by host.
    cdef int64_t[::1] host_of, following  # These go by record. Each host's form a list.

    def __cinit__(self, holders, int64_t hosts):
        self.holders = holders
        self.room, self.first, self.came_by, self.seen, self.queue = np.zeros((5, hosts), np.int64)
        self.host_of, self.following = np.zeros((2, len(holders)), np.int64)

    cdef inline void move(self, int64_t record, int64_t host) noexcept nogil:
        cdef int64_t *link
        if self.host_of[record] != NONE:
            link = &self.first[self.host_of[record]]
            while link[0] != record:
                link = &self.following[link[0]]
            link[0] = self.following[record]
            self.room[self.host_of[record]] += 1
        self.following[record] = self.first[host]
        self.first[host], self.host_of[record] = record, host
        self.room[host] -= 1

    cdef inline int64_t roomiest(self, int64_t record, int64_t turn) noexcept nogil:
        """Its holder with most room, if any has some. The first and the last win ties in turn."""
        cdef int64_t copy, host, best = NONE, most = 0
        for copy in range(self.holders.shape[1]):
            host = self.holders[record, copy]
            if host >= 0 and self.room[host] > 0 and self.room[host] + (turn & 1) > most:
                best, most = host, self.room[host]
        return best

    cdef inline int64_t reach(self, int64_t record, int64_t search, int64_t end) noexcept nogil:
        """Queue the record's holders that this search has not seen. Returns the queue's end."""
        cdef int64_t copy, host
        for copy in range(self.holders.shape[1]):
            host = self.holders[record, copy]
            if host >= 0 and self.seen[host] < search:
                self.seen[host], self.came_by[host], self.queue[end] = search, record, host
                end += 1
        return end

    cdef void add(self, int64_t record, int64_t turn) noexcept nogil:
        """If its holders are full, others move along the shortest path to a host with room."""
        cdef int64_t other = record, host = self.roomiest(record, turn), left, index = 0
        cdef int64_t end = self.reach(record, record, 0) if host == NONE else 0
        while host == NONE and index < end:
            other = self.first[self.queue[index]]
            while other != NONE:
                host = self.roomiest(other, turn)
                if host != NONE:
                    break
                end = self.reach(other, record, end)
                other = self.following[other]
            index += 1
        if host == NONE:  # No later path of this step can lead through those hosts either.
            for index in range(end):
                self.seen[self.queue[index]] = self.holders.shape[0]
            return
        while other != record:
            left = self.host_of[other]
            self.move(other, host)
            other, host = self.came_by[left], left
        self.move(record, host)


def deal(const int16_t[:, ::1] holders not None, const int64_t[::1] hosts not None,
         const int64_t[:, ::1] quotas not None, const int64_t[::1] steps not None):
    """The rank of each record. Those of the `steps` lie end to end, and each has a row of `quotas`.

    `hosts` has each rank's, and `holders` each record's. One marked ANY_RANK is dealt in turn.
    """
    cdef int64_t ranks = hosts.shape[0]
    if not (ranks and quotas.shape[1] == ranks and quotas.shape[0] == steps.shape[0]
            and holders.shape[1] and np.sum(quotas) == holders.shape[0]
            and np.min(quotas, initial=0) >= 0 and np.min(steps, initial=0) >= 0
            and 0 <= np.min(hosts) and np.max(holders, initial=0) <= np.max(hosts)):
        raise KernelError("the quotas do not fit the records or the hosts")
    cdef Matching matching = Matching(holders, np.max(hosts) + 1)
    result = np.full(holders.shape[0], NONE, np.int64)
    cdef int64_t[::1] rank_of = result, left = np.zeros(ranks, np.int64)
    cdef int64_t row, rank, record, host, start, stop = 0
    with nogil:
        for row in range(steps.shape[0]):
            start = stop
            for rank in range(ranks):
                left[rank] = quotas[row, rank]
                stop += left[rank]
            rank = steps[row] % ranks
            for record in range(start, stop):
                if holders[record, 0] == ANY:
                    rank = give(&left[0], ranks, rank, &rank_of[record])
            matching.room[:], matching.first[:], matching.seen[:] = 0, NONE, NONE
            for rank in range(ranks):
                matching.room[hosts[rank]] += left[rank]
            for record in range(start, stop):
                matching.host_of[record] = NONE
                if rank_of[record] == NONE:
                    matching.add(record, steps[row] + record - start)
            for rank in range(ranks):
                host = hosts[rank]
                while left[rank] and matching.first[host] != NONE:
                    record = matching.first[host]
                    rank_of[record], matching.first[host] = rank, matching.following[record]
                    left[rank] -= 1
            rank = steps[row] % ranks
            for record in range(start, stop):
                if rank_of[record] == NONE:
                    rank = give(&left[0], ranks, rank, &rank_of[record])
    return result


cdef inline int64_t give(int64_t *left, int64_t ranks, int64_t rank, int64_t *taker) noexcept nogil:
    """The first from this rank on that has room takes a record. Returns whose turn is next."""
    while not left[rank]:
        rank = (rank + 1) % ranks
    left[rank] -= 1
    taker[0] = rank
    return (rank + 1) % ranks
