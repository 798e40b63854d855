"""Cut mapped records into one IV for each worker, keeping their order."""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcmp, memcpy, memset

from cdcnet.base._cpu cimport (
    byte_swap, line_ends, load_le32, load_le64, prefetch, uint128, unlikely,
)
from cdcnet.formats._records cimport (
    FIXED, KEYED, KEYED_PREFIX_BYTES, LINES, Key, Layout, Shape, compare, copy_record,
    count_records, key_of, record_bytes, word_of,
)
from cdcnet.base._spans cimport allocate

import numpy as np

from cdcnet.base.errors import KernelError


cdef enum:
    MAX_WORKERS = 256
    USED_SLOTS = 4096
    CONTESTED = 0xFFFF
    PREFIX_BYTES = 32
    SHORT_RECORD_BYTES = 96
    PREFETCH_BYTES = 192
    BLOCK_RECORDS = 128


cdef struct Prefix:
    # A key's first bytes, padded with zeros. Where two prefixes differ, they order as the keys do.
    uint64_t words[4]


cdef uint8_t KEEP_THEN_DROP[2 * PREFIX_BYTES]
memset(KEEP_THEN_DROP, 255, PREFIX_BYTES)


cdef inline void read_prefix(Prefix *prefix, const Shape *shape, Key key,
                             const uint8_t *end) noexcept nogil:
    """It reads past the key, but not past `end`."""
    cdef uint8_t padded[PREFIX_BYTES]
    cdef int64_t index, length = min(key.length, PREFIX_BYTES)
    cdef const uint8_t *mask = KEEP_THEN_DROP + PREFIX_BYTES - length
    if end - key.start < PREFIX_BYTES:
        memset(padded, 0, PREFIX_BYTES)
        key.start = <uint8_t *>memcpy(padded, key.start, length)
    for index in range(4):
        prefix.words[index] = shape.invert ^ byte_swap(
            load_le64(key.start + 8 * index) & load_le64(mask + 8 * index)
        )


cdef inline uint128 half(const Prefix *prefix, int first) noexcept nogil:
    return <uint128>prefix.words[first] << 64 | prefix.words[first + 1]


cdef inline int is_below(const Prefix *left, const Prefix *right) noexcept nogil:
    cdef int high = (half(left, 0) < half(right, 0)) - (half(right, 0) < half(left, 0))
    return 2 * high + (half(left, 2) < half(right, 2)) > 0


cdef struct Outlet:
    # Where one worker's records go. Unwanted ones overwrite each other in a place apart, which
    # is cheaper than a branch: their `moving` is 0 instead of all ones.
    uint8_t *cursor
    uint8_t *end
    int64_t moving


cdef inline uint8_t *claim(Outlet *outlet, int64_t size) noexcept nogil:
    outlet.cursor += size & outlet.moving
    return outlet.cursor - (size & outlet.moving)


@cython.final
cdef class Assigner:
    """Worker k gets the records from splitter k - 1 up to splitter k.

    A splitter is a key and a position in the input, so equal keys can spread over workers. Most
    records are placed by a shortcut with no branch to mispredict, and the rest by `search`.
    """

    cdef Shape shape
    cdef list pinned
    cdef int workers
    cdef Key keys[MAX_WORKERS]
    cdef uint64_t words[MAX_WORKERS]
    cdef int64_t positions[MAX_WORKERS]
    # For binary keys: the worker for each value of the first bits, unless a splitter shares them.
    # Close splitters take more bits, so the slots that lie between them are about as many.
    cdef uint16_t slots[1 << 16]
    cdef int slot_shift
    # For text, whose first bits say little: the splitters' prefixes, then the highest there is.
    cdef Prefix prefixes[MAX_WORKERS]

    def __cinit__(self, Layout layout not None, splitters):
        cdef int index
        cdef bytes key
        self.shape = layout.shape
        self.pinned = [bytes(splitter[0]) for splitter in splitters]
        self.workers = len(self.pinned) + 1
        if self.workers > MAX_WORKERS:
            raise KernelError("too many splitters")
        memset(self.prefixes, 255, sizeof(self.prefixes))
        for index, key in enumerate(self.pinned):
            if layout.compare(self.pinned[max(index - 1, 0)], key) > 0:
                raise KernelError("the splitters are out of order")
            self.keys[index] = Key(key, len(key))
            self.words[index] = word_of(&self.shape, self.keys[index], 0)
            self.positions[index] = splitters[index][1]
            read_prefix(self.prefixes + index, &self.shape, self.keys[index],
                        self.keys[index].start + len(key))
        self.fill_slots()

    cdef void fill_slots(self) noexcept:
        cdef int slot, worker = 0
        cdef int spread = (self.words[max(self.workers - 2, 0)] >> 48) - (self.words[0] >> 48)
        # With one splitter, nothing tells how far the keys spread.
        while (spread or 0xFFFF) >> self.slot_shift >= USED_SLOTS:
            self.slot_shift += 1
        cdef int word_shift = 48 + self.slot_shift
        for slot in range(1 << 16 - self.slot_shift):
            self.slots[slot] = worker
            while worker < self.workers - 1 and <int>(self.words[worker] >> word_shift) == slot:
                self.slots[slot] = CONTESTED
                worker += 1

    cdef int search(self, Key key, int64_t position) noexcept nogil:
        cdef uint64_t word = word_of(&self.shape, key, 0)
        cdef int middle, order, low = 0, high = self.workers - 1
        while low < high:
            middle = (low + high) // 2
            order = compare(&self.shape, word, key, self.words[middle], self.keys[middle])
            if order > 0 or (order == 0 and position >= self.positions[middle]):
                low = middle + 1
            else:
                high = middle
        return low

    cdef void assign_fixed(self, const uint8_t *data, int64_t count, int64_t position,
                           double stretch, uint8_t *owners, int64_t *totals) noexcept nogil:
        cdef int64_t index, size = self.shape.size
        cdef bint little_endian = self.shape.little_endian
        cdef uint32_t worker, leading, invert = self.shape.invert >> 48
        cdef int shift = self.slot_shift
        cdef Key key = key_of(&self.shape, data, size)
        cdef const uint8_t *at = key.start
        for index in range(count):
            leading = at[1] << 8 | at[0] if little_endian else at[0] << 8 | at[1]
            worker = self.slots[(leading ^ invert) >> shift]
            if unlikely(worker == CONTESTED):
                key.start = at
                worker = self.search(key, position + <int64_t>(index * size * stretch))
            owners[index] = worker
            totals[worker] += size
            at += size

    cdef void assign_any(self, const uint8_t *data, const uint32_t *starts, int64_t count,
                         int64_t position, double stretch, uint8_t *owners,
                         int64_t *totals) noexcept nogil:
        cdef Shape shape = self.shape
        cdef int64_t index, used, size, middle, step, first_step = 1
        cdef Prefix prefixes[BLOCK_RECORDS]
        cdef const uint8_t *end = data + starts[count]
        cdef int64_t origin = starts[0]
        while 2 * first_step < self.workers:
            first_step *= 2
        memset(owners, 0, count)
        while count:
            used = min(count, BLOCK_RECORDS)
            for index in range(used):
                size = starts[index + 1] - starts[index]
                read_prefix(prefixes + index, &shape, key_of(&shape, data + starts[index], size),
                            end)
            # A binary search for all of them, a level at a time, so that the steps overlap.
            step = first_step
            while step:
                for index in range(used):
                    middle = owners[index] + step - 1
                    owners[index] += step & -is_below(self.prefixes + middle, prefixes + index)
                step //= 2
            for index in range(used):
                size = starts[index + 1] - starts[index]
                if not memcmp(self.prefixes + owners[index], prefixes + index, sizeof(Prefix)):
                    owners[index] = self.search(
                        key_of(&shape, data + starts[index], size),
                        position + <int64_t>((starts[index] - origin) * stretch),
                    )
                totals[owners[index]] += size
            starts, owners, count = starts + used, owners + used, count - used

    def assign(self, const uint8_t[::1] data not None, const int64_t[::1] lengths not None,
               const int64_t[::1] positions=None, const int64_t[::1] input_lengths=None):
        """Find the worker of each record. The data is pieces of these `lengths`, end to end.

        Each piece was mapped from `input_lengths` bytes of input at one of the `positions`. Without
        those, every record counts as being at position 0.
        """
        cdef Shape shape = self.shape
        cdef int64_t piece, index, first, count = 0, position = 0, pieces = lengths.shape[0]
        cdef double stretch = 0
        cdef bint has_positions = positions is not None
        if has_positions and (input_lengths is None
                              or not positions.shape[0] == input_lengths.shape[0] == pieces):
            raise KernelError("the tables of a partition are of another size")
        cdef Assignment found = Assignment.__new__(Assignment)
        found.find_records(&shape, data, lengths, self.workers)
        cdef int64_t[:, ::1] sizes = found.sizes, records = found.records
        with nogil:
            for piece in range(pieces):
                first, count = count, count + found.counts[piece]
                if has_positions:
                    position = positions[piece]
                    stretch = <double>input_lengths[piece] / max(lengths[piece], 1)
                if has_binary_key(&shape):
                    self.assign_fixed(&data[first * shape.size], count - first, position, stretch,
                                      found.owners + first, &sizes[piece, 0])
                    for index in range(self.workers):
                        records[piece, index] = sizes[piece, index] // shape.size
                else:
                    self.assign_any(&data[0], found.starts + first, count - first, position,
                                    stretch, found.owners + first, &sizes[piece, 0])
                    for index in range(first, count):
                        records[piece, found.owners[index]] += 1
        found.sizes.flags.writeable = False  # `scatter` trusts them.
        return found


@cython.final
cdef class Assignment:
    """The worker of each record in some pieces. Its tables go by piece, and then by worker."""

    cdef readonly object sizes, records
    cdef const uint8_t[::1] data
    cdef int64_t[::1] counts  # These are the records of each piece.
    cdef int64_t record_size  # It is 0 where the records have `starts`.
    cdef bint is_keyed
    cdef uint32_t *starts
    cdef uint8_t *owners

    def __init__(self):
        raise TypeError("only a Assigner makes an Assignment")

    def __dealloc__(self):
        free(self.starts)

    cdef int find_records(self, const Shape *shape, const uint8_t[::1] data,
                          const int64_t[::1] lengths, int workers) except -1:
        cdef int64_t piece, at = 0, size = data.shape[0], pieces = lengths.shape[0]
        for piece in range(pieces):
            at = at + lengths[piece] if at >= 0 and 0 <= lengths[piece] <= size else -1
        if at != size or size >> 32:
            raise KernelError("the pieces of a partition do not make up its data, or it is 4 GiB")
        self.data, self.counts = data, np.empty(pieces, np.int64)
        self.sizes = np.zeros((pieces, workers), np.int64)
        self.records = np.zeros((pieces, workers), np.int64)
        self.record_size = shape.size if has_binary_key(shape) else 0
        self.is_keyed = shape.framing == KEYED
        # Keyed records can only be counted by walking them, so they get room for the most there
        # can be, and one walk does both. Only the pages that are written take memory.
        cdef int64_t room = size // KEYED_PREFIX_BYTES
        if shape.framing != KEYED:
            with nogil:
                at = room = 0
                for piece in range(pieces):
                    self.counts[piece] = count_records(shape, &data[at], lengths[piece])
                    at, room = at + lengths[piece], room + self.counts[piece]
        cdef int64_t start_room = 0 if self.record_size else room + 4
        self.starts = <uint32_t *>allocate(start_room * sizeof(uint32_t) + room, 1)
        self.owners = <uint8_t *>(self.starts + start_room)
        with nogil:
            if shape.framing == KEYED:
                walk_pieces(shape, &data[0], lengths, self.starts, self.counts)
            elif not self.record_size:
                find_starts(shape, &data[0], size, room, self.starts)
        return 0

    def payload_sizes(self, const uint8_t[::1] wanted not None):
        """Each worker's bytes in the `wanted` pieces, less keyed records' lengths and keys."""
        cdef const int64_t[:, ::1] sizes = self.sizes
        cdef int64_t piece, index, first = 0
        if wanted.shape[0] != sizes.shape[0]:
            raise KernelError("the tables of a partition are of another size")
        result = np.zeros(sizes.shape[1], np.int64)
        cdef int64_t[::1] totals = result
        with nogil:
            for piece in range(sizes.shape[0]):
                if wanted[piece] and self.is_keyed:
                    for index in range(first, first + self.counts[piece]):
                        totals[self.owners[index]] += load_le32(&self.data[self.starts[index] + 4])
                elif wanted[piece]:
                    for index in range(sizes.shape[1]):
                        totals[index] += sizes[piece, index]
                first += self.counts[piece]
        return result

    def scatter(self, uint8_t[::1] target not None, const uint8_t[:, ::1] keep=None):
        """Write worker 0's records of each piece, then worker 1's, and so on, end to end.

        Those that `keep` has a zero for are left out. Returns a table of where the others start.
        """
        cdef const int64_t[:, ::1] sizes = self.sizes
        cdef int64_t piece, first = 0, at = 0, most_dropped = 0, pieces = sizes.shape[0]
        cdef int worker, workers = sizes.shape[1]
        cdef bint keeps_all = keep is None
        cdef int64_t ends[MAX_WORKERS]
        cdef Outlet outlets[MAX_WORKERS]
        if not (keeps_all or (keep.shape[0] == pieces and keep.shape[1] == workers)):
            raise KernelError("the tables of a partition are of another size")
        result = np.empty((pieces, workers), np.int64)
        cdef int64_t[:, ::1] offsets = result
        for worker in range(workers):
            for piece in range(pieces):
                offsets[piece, worker] = at
                if keeps_all or keep[piece, worker]:
                    at += sizes[piece, worker]
                else:
                    most_dropped = max(most_dropped, sizes[piece, worker])
            ends[worker] = at
        check_target(self.data, target, at)
        cdef uint8_t *dropped = <uint8_t *>allocate(most_dropped, 1)
        with nogil:
            for piece in range(pieces):
                for worker in range(workers):
                    outlets[worker] = Outlet(dropped, dropped + most_dropped, 0)
                    if keeps_all or keep[piece, worker]:
                        outlets[worker] = Outlet(&target[offsets[piece, worker]],
                                                 &target[ends[worker]], -1)
                if self.record_size:
                    scatter_fixed(&self.data[first * self.record_size], self.record_size,
                                  self.counts[piece], self.owners + first, outlets)
                else:
                    scatter_any(&self.data[0], self.starts + first, self.counts[piece],
                                self.owners + first, outlets)
                first += self.counts[piece]
        free(dropped)
        return result


cdef int walk_pieces(const Shape *shape, const uint8_t *data, const int64_t[::1] lengths,
                     uint32_t *starts, int64_t[::1] counts) except -1 nogil:
    """Fills in where each record starts, then the total, and how many records each piece has."""
    cdef int64_t piece, size, first, count = 0, at = 0, end = 0
    starts[0] = 0
    for piece in range(lengths.shape[0]):
        first, end = count, end + lengths[piece]
        while at < end:
            size = record_bytes(shape, data + at, end - at)
            if not size:
                with gil:
                    raise KernelError("the data ends inside a record")
            at, count = at + size, count + 1
            starts[count] = at
        counts[piece] = count - first
    return 0


cdef inline bint has_binary_key(const Shape *shape) noexcept nogil:
    return shape.framing == FIXED and shape.key_length >= 2


cdef int check_target(const uint8_t[::1] data, uint8_t[::1] target, int64_t size) except -1:
    if size > target.shape[0]:
        raise KernelError("the target of a partition is too small")
    if size and &data[0] < &target[0] + size and &target[0] < &data[0] + data.shape[0]:
        raise KernelError("the target of a partition overlaps its data")
    return 0


cdef void find_starts(const Shape *shape, const uint8_t *data, int64_t size, int64_t count,
                      uint32_t *starts) noexcept nogil:
    cdef int64_t index, at = 0
    starts[0] = 0
    if shape.framing == LINES:
        line_ends(data, size, starts + 1)
        return
    for index in range(count):
        at += record_bytes(shape, data + at, size - at)
        starts[index + 1] = at


cdef void scatter_fixed(const uint8_t *data, int64_t size, int64_t count, const uint8_t *owners,
                        Outlet *outlets) noexcept nogil:
    cdef int64_t index
    cdef uint8_t *target
    for index in range(count):
        target = claim(outlets + owners[index], size)
        prefetch(target + PREFETCH_BYTES)
        copy_record(target, data + index * size, size)


cdef void scatter_any(const uint8_t *data, const uint32_t *starts, int64_t count,
                      const uint8_t *owners, Outlet *outlets) noexcept nogil:
    cdef int64_t index, size, room
    cdef Outlet *outlet
    for index in range(count):
        outlet, size = outlets + owners[index], starts[index + 1] - starts[index]
        room = min(outlet.end - outlet.cursor, <int64_t>(starts[count] - starts[index]))
        # Copying too much is faster than branching on the size. The next record covers the excess.
        if size <= SHORT_RECORD_BYTES <= room:
            memcpy(claim(outlet, size), data + starts[index], SHORT_RECORD_BYTES)
        else:
            memcpy(claim(outlet, size), data + starts[index], size)
