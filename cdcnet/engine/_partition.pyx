"""Cut mapped records into one IV for each worker, keeping their order."""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcmp, memcpy, memset

from cdcnet.base._cpu cimport byte_swap, line_ends, load_le64, prefetch, uint128, unlikely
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
    # Where one worker's records go. Unwanted ones overwrite each other past the wanted ones, which
    # is cheaper than a branch: their `moving` is 0 instead of all ones.
    uint8_t *cursor
    uint8_t *end
    int64_t moving


cdef inline uint8_t *claim(Outlet *outlet, int64_t size) noexcept nogil:
    outlet.cursor += size & outlet.moving
    return outlet.cursor - (size & outlet.moving)


@cython.final
cdef class Partitioner:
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
                    owners[index] = self.search(key_of(&shape, data + starts[index], size),
                                                position + <int64_t>(starts[index] * stretch))
                totals[owners[index]] += size
            starts, owners, count = starts + used, owners + used, count - used

    def split(self, const uint8_t[::1] data not None, int64_t position, int64_t input_bytes,
              const uint8_t[::1] keep not None, uint8_t[::1] target not None,
              int64_t[::1] lengths not None):
        """Write the IVs that `keep` asks for, end to end, and return their bytes.

        `data` was mapped from `input_bytes` of input at `position`. The target needs room for all
        of it. `lengths` gets the size of each IV, 0 for those not kept.
        """
        cdef Shape shape = self.shape
        cdef int64_t count, kept = 0, size = data.shape[0]
        cdef int64_t totals[MAX_WORKERS]
        cdef Outlet outlets[MAX_WORKERS]
        cdef uint8_t *first = &target[0]
        cdef double stretch = <double>input_bytes / max(size, 1)
        cdef bint by_slots = has_binary_key(&shape)
        cdef int worker
        if not keep.shape[0] == lengths.shape[0] == self.workers:
            raise KernelError("the tables of a partition are of another size")
        check_target(data, target)
        with nogil:
            count = count_records(&shape, &data[0], size)
        cdef uint32_t *starts = <uint32_t *>allocate(count + 4, sizeof(uint32_t) + 1)
        cdef uint8_t *owners = <uint8_t *>(starts + count + 4)
        with nogil:
            memset(totals, 0, self.workers * sizeof(int64_t))
            if by_slots:
                self.assign_fixed(&data[0], count, position, stretch, owners, totals)
            else:
                find_starts(&shape, &data[0], size, count, starts)
                self.assign_any(&data[0], starts, count, position, stretch, owners, totals)
            for worker in range(self.workers):
                lengths[worker] = totals[worker] if keep[worker] else 0
                outlets[worker] = Outlet(first + kept, first + kept + lengths[worker], -1)
                kept += lengths[worker]
            for worker in range(self.workers):
                if not keep[worker]:
                    outlets[worker] = Outlet(first + kept, first + size, 0)
            if by_slots:
                scatter_fixed(&data[0], shape.size, count, owners, outlets)
            else:
                scatter_any(&data[0], starts, count, owners, outlets)
        free(starts)
        return kept

    def deal(self, const uint8_t[::1] data not None, const int64_t[::1] lengths not None,
             uint8_t[::1] target not None):
        """Partition pieces of these `lengths`, which lie end to end, as if all were at position 0.

        The target gets worker 0's part of each piece, then worker 1's. Returns each part's size,
        and its number of records.
        """
        cdef Shape shape = self.shape
        cdef int64_t piece, index, count = 0, first = 0, at = 0, size = data.shape[0]
        cdef Outlet outlets[MAX_WORKERS]
        cdef bint by_slots = has_binary_key(&shape)
        cdef int worker
        check_target(data, target)
        if np.min(lengths, initial=0) < 0 or np.sum(lengths) != size:
            raise KernelError("the pieces of a partition do not make up its data")
        result = np.zeros((2, lengths.shape[0], self.workers), np.int64)
        cdef int64_t[:, ::1] sizes = result[0], records = result[1]
        cdef int64_t[::1] counts = np.empty(lengths.shape[0], np.int64)
        # Keyed records can only be counted by walking them, so they get room for the most there
        # can be, and one walk does both. Only the pages that are written take memory.
        cdef int64_t room = size // KEYED_PREFIX_BYTES
        if shape.framing != KEYED:
            with nogil:
                room = 0
                for piece in range(lengths.shape[0]):
                    counts[piece] = count_records(&shape, &data[at], lengths[piece])
                    at, room = at + lengths[piece], room + counts[piece]
        cdef uint32_t *starts = <uint32_t *>allocate(room + 4, sizeof(uint32_t) + 1)
        cdef uint8_t *owners = <uint8_t *>(starts + room + 4)
        try:
            with nogil:
                if shape.framing == KEYED:
                    walk_pieces(&shape, &data[0], lengths, starts, counts)
                elif not by_slots:
                    find_starts(&shape, &data[0], size, room, starts)
                for piece in range(lengths.shape[0]):
                    first, count = count, count + counts[piece]
                    if by_slots:
                        self.assign_fixed(&data[first * shape.size], counts[piece], 0, 0,
                                          owners + first, &sizes[piece, 0])
                    else:
                        self.assign_any(&data[0], starts + first, counts[piece], 0, 0,
                                        owners + first, &sizes[piece, 0])
                        for index in range(first, count):
                            records[piece, owners[index]] += 1
                at = 0
                for worker in range(self.workers):
                    outlets[worker] = Outlet(&target[at], NULL, -1)
                    for piece in range(lengths.shape[0]):
                        at += sizes[piece, worker]
                    outlets[worker].end = &target[at]
                if by_slots:
                    scatter_fixed(&data[0], shape.size, count, owners, outlets)
                else:
                    scatter_any(&data[0], starts, count, owners, outlets)
        finally:
            free(starts)
        if by_slots:
            result[1] = result[0] // shape.size
        return result[0].T.ravel(), result[1].T.ravel()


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


cdef int check_target(const uint8_t[::1] data, uint8_t[::1] target) except -1:
    cdef int64_t size = data.shape[0]
    if size > target.shape[0]:
        raise KernelError("the target of a partition is too small")
    if size >> 32 or (size and &data[0] < &target[0] + size and &target[0] < &data[0] + size):
        raise KernelError("a slice is 4 GiB or more, or its target overlaps it")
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
