"""Seal and open datagrams a burst at a time, and put fragments together. The cipher is given.

A datagram is its sender and its number in the clear, which are also the nonce, and then the sealed
content. That starts with its kind and the sender's clock. For a fragment there follow, big-endian:

    round (4)  group (2)  fragment (4)  fragments in the message (4)  more in this burst (1)
"""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from cryptography.exceptions import InvalidTag

from cdcnet.base.errors import KernelError, MulticastError
from cdcnet.base.limits import MAX_BODY_BYTES


cpdef enum:
    CLEAR_BYTES = 5
    TAG_BYTES = 16
    FRAGMENT_HEADER_BYTES = 20
    IS_FRAGMENT = 1
    IS_REPORT = 2

cdef enum:
    NONCE_BYTES = 12
    CLOCK_END = 5
    MOST_ROUNDS_AHEAD = 64

cdef int64_t MOST_FRAGMENTS = MAX_BODY_BYTES // 512


cdef inline uint64_t load(const uint8_t *at, int length) noexcept:
    cdef uint64_t value = 0
    cdef int index
    for index in range(length):
        value = value << 8 | at[index]
    return value


cdef inline void store(uint8_t *at, int length, uint64_t value) noexcept:
    cdef int index
    for index in range(length):
        at[index] = value >> 8 * (length - 1 - index)


cdef inline uint8_t *start_of(bytes data) noexcept:
    return <uint8_t *>PyBytes_AS_STRING(data)


cdef bytes nonce_of(uint8_t sender, uint32_t number):
    cdef bytes nonce = PyBytes_FromStringAndSize(NULL, NONCE_BYTES)
    memset(start_of(nonce), 0, NONCE_BYTES)
    start_of(nonce)[NONCE_BYTES - CLEAR_BYTES] = sender
    store(start_of(nonce) + NONCE_BYTES - 4, 4, number)
    return nonce


@cython.final
cdef class Sealer:
    """It numbers all that it seals, repairs included, so that no nonce comes twice."""

    cdef object encrypt
    cdef uint8_t me
    cdef public uint64_t number  # of the last datagram sealed

    def __cinit__(self, cipher, uint8_t me):
        self.encrypt, self.me = cipher.encrypt, me

    cpdef bytes seal(self, bytes plain):
        self.number += 1
        if self.number >> 32:
            raise MulticastError("the job has used up its nonces; use --transport fanout")
        cdef bytes nonce = nonce_of(self.me, self.number)
        return nonce[NONCE_BYTES - CLEAR_BYTES:] + self.encrypt(nonce, plain, None)

    def seal_fragments(self, uint32_t clock, uint32_t round_number, uint32_t group,
                       const uint8_t[::1] message not None, int64_t payload_bytes, int64_t first,
                       int64_t end):
        """The datagrams of a burst: those fragments of a message that is cut this small."""
        cdef int64_t fragment, length, size = message.shape[0]
        cdef int64_t in_message = (size - 1) // payload_bytes + 1 if payload_bytes > 0 < size else 0
        if not (0 <= first < end <= in_message and end - first <= 256):
            raise KernelError("the burst does not lie in its message")
        cdef bytes plain
        cdef uint8_t *at
        burst = []
        for fragment in range(first, end):
            length = min(payload_bytes, size - fragment * payload_bytes)
            plain = PyBytes_FromStringAndSize(NULL, FRAGMENT_HEADER_BYTES + length)
            at = start_of(plain)
            at[0], at[19] = IS_FRAGMENT, end - fragment - 1
            store(at + 1, 4, clock)
            store(at + 5, 4, round_number)
            store(at + 9, 2, group)
            store(at + 11, 4, fragment)
            store(at + 15, 4, in_message)
            memcpy(at + FRAGMENT_HEADER_BYTES, &message[fragment * payload_bytes], length)
            burst.append(self.seal(plain))
        return burst


cdef bytes payloads_of(list fragments):
    cdef bytes fragment
    cdef int64_t size = 0
    for fragment in fragments:
        size += len(fragment) - FRAGMENT_HEADER_BYTES
    cdef bytes message = PyBytes_FromStringAndSize(NULL, size)
    cdef uint8_t *at = start_of(message)
    for fragment in fragments:
        memcpy(at, start_of(fragment) + FRAGMENT_HEADER_BYTES, len(fragment) - FRAGMENT_HEADER_BYTES)
        at += len(fragment) - FRAGMENT_HEADER_BYTES
    return message


cdef class Inflow:
    """What has come from one sender, which sends to each of `groups` in turn in every round."""

    cdef dict position_of
    cdef int64_t groups
    # Messages are numbered across rounds. Those begun and not yet whole map to their fragments.
    cdef readonly dict open
    cdef readonly int64_t unbegun
    cdef readonly tuple frontier  # all before this round, group and fragment has been sent
    cdef readonly int64_t newest  # the highest number heard
    cdef readonly int64_t received  # fragments
    cdef public double progress_at
    # The sender's clock and the arrival of the last two bursts, or None.
    cdef readonly tuple latest, before_latest

    def __init__(self, groups):
        self.position_of = {group: position for position, group in enumerate(groups)}
        self.groups, self.open, self.frontier = len(groups), {}, (0, 0, 0)

    cpdef begin(self, int64_t due, tuple frontier):
        """The messages before number `due` have been sent, at least in part."""
        if due - self.unbegun <= MOST_ROUNDS_AHEAD * self.groups:
            self.frontier = frontier
            while self.unbegun < due:
                self.open[self.unbegun] = []
                self.unbegun += 1

    cdef bytes add(self, list burst):
        """The message that these fragments complete, if any. Repeats change nothing."""
        cdef const uint8_t *header = start_of(burst[0])
        cdef int64_t round_number = load(header + 5, 4), group = load(header + 9, 2)
        cdef int64_t first = load(header + 11, 4), in_message = load(header + 15, 4)
        cdef int64_t end = first + len(burst)
        position = self.position_of.get(group)
        if position is None or not end <= in_message <= MOST_FRAGMENTS:
            return None
        cdef int64_t message = round_number * self.groups + <int64_t>position
        cdef tuple frontier = (round_number, group, end)
        if message >= self.unbegun:
            self.begin(message + 1, frontier)
        elif frontier > self.frontier:
            self.frontier = frontier
        cdef list fragments = self.open.get(message)
        if fragments is None:
            return None
        if not fragments:
            fragments += [None] * in_message
        if len(fragments) != in_message:
            return None
        fragments[first:end] = burst
        # The search runs only once the end has come, so a long message is not scanned each time.
        if fragments[in_message - 1] is None or None in fragments:
            return None
        del self.open[message]
        return payloads_of(fragments)


@cython.final
cdef class Opener:
    """Takes what this key sealed to the Inflow of its sender, and drops the rest."""

    cdef object decrypt, on_report
    cdef dict inflows, receivers
    cdef public double arrived_bytes  # of fragments, each divided among its group's receivers

    def __cinit__(self, cipher, dict inflows not None, dict receivers not None, on_report):
        """`receivers` counts those of each group.

        `on_report` gets a sender, a number, the content and the time.
        """
        self.decrypt, self.on_report = cipher.decrypt, on_report
        self.inflows, self.receivers = inflows, receivers

    def open(self, const uint8_t[::1] data not None, const double[:, ::1] bursts not None,
             double now):
        """A row of `bursts` is an offset, a size, the size of its datagrams, and when it arrived.

        Returns the round and the bytes of each message that they complete.
        """
        cdef int64_t row, at, end, step
        cdef list completed = []
        for row in range(bursts.shape[0]):
            if not (bursts.shape[1] == 4 and bursts[row, 0] >= 0 and bursts[row, 1] >= 0
                    and bursts[row, 0] + bursts[row, 1] <= data.shape[0]
                    and 0 <= bursts[row, 2] < 1 << 30):
                raise KernelError("a burst does not lie in its buffer")
            at, step = <int64_t>bursts[row, 0], <int64_t>bursts[row, 2]
            end = at + <int64_t>bursts[row, 1]
            while step and at < end:
                at += step * self.take(&data[at], end - at, step, bursts[row, 3], now, completed)
        return completed

    cdef bytes unseal(self, const uint8_t *datagram, int64_t size, uint8_t sender, uint32_t number):
        if size < CLEAR_BYTES + CLOCK_END + TAG_BYTES:
            return None
        try:
            return self.decrypt(nonce_of(sender, number), datagram[CLEAR_BYTES:size], None)
        except InvalidTag:
            return None

    cdef int64_t take(self, const uint8_t *data, int64_t size, int64_t step, double arrived,
                      double now, list completed) except -1:
        """Returns how many datagrams it has used."""
        if size < CLEAR_BYTES:
            return 1
        cdef uint8_t sender = data[0]
        cdef int64_t number = load(data + 1, 4), used = 1, taken_bytes = min(size, step)
        cdef Inflow inflow = self.inflows.get(sender)
        cdef bytes plain = self.unseal(data, min(size, step), sender, number)
        if inflow is None or plain is None:
            return 1
        cdef const uint8_t *header = start_of(plain)
        cdef bint is_fragment = header[0] == IS_FRAGMENT and len(plain) > FRAGMENT_HEADER_BYTES
        cdef list burst = [plain]
        # A datagram that says that more follow it vouches for the headers of the next numbers.
        while is_fragment and used <= header[19] and used * step < size:
            plain = self.unseal(data + used * step, min(size - used * step, step), sender,
                                number + 1)
            if plain is None or len(plain) <= FRAGMENT_HEADER_BYTES:
                break
            burst.append(plain)
            number, used, taken_bytes = number + 1, used + 1, min(size, (used + 1) * step)

        # A replay is never the newest, so it cannot sway the measurements.
        cdef bint is_newest = number > inflow.newest
        if is_newest:
            inflow.newest, inflow.before_latest = number, inflow.latest
            inflow.latest = (load(header + 1, 4), arrived)
        if not is_fragment:
            self.on_report(sender, number, burst[0], now)
            return used
        receivers = self.receivers.get(load(header + 9, 2))
        if is_newest and receivers:
            inflow.received, inflow.progress_at = inflow.received + used, now
            self.arrived_bytes += taken_bytes / <double>receivers
        cdef bytes message = inflow.add(burst)
        if message is not None:
            completed.append((load(header + 5, 4), message))
        return used
