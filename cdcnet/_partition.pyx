"""Cut mapped records into one IV for each worker, keeping their order."""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memset

from cdcnet._records cimport (
    FIXED, Key, Layout, Shape, compare, copy_record, count_records, key_of, record_bytes, word_of,
)
from cdcnet._spans cimport allocate

from cdcnet.errors import KernelError


cdef enum:
    MAX_WORKERS = 256
    SLOT_BITS = 12
    CONTESTED = 0xFFFF


cdef inline void place(uint8_t **cursors, const int64_t *strides, int worker, const uint8_t *record,
                       int64_t size) noexcept nogil:
    # The cursor moves first: after the copy, the compiler would have to load it again.
    cdef uint8_t *target = cursors[worker]
    cursors[worker] = target + (size & strides[worker])
    copy_record(target, record, size)


@cython.final
cdef class Partitioner:
    """Worker k gets the records from splitter k - 1 up to splitter k. Not for two threads at once.

    A splitter is a key and a position in the input, so equal keys can spread over workers.
    """

    cdef Shape shape
    cdef list pinned
    cdef int workers
    cdef Key keys[MAX_WORKERS]
    cdef uint64_t words[MAX_WORKERS]
    cdef double positions[MAX_WORKERS]
    # The worker for each value of a key's first bits, unless a splitter shares them.
    cdef uint16_t slots[1 << SLOT_BITS]

    def __cinit__(self, Layout layout not None, splitters):
        cdef int index, slot, worker = 0
        cdef bytes key
        self.shape = layout.shape
        self.pinned = [bytes(splitter[0]) for splitter in splitters]
        self.workers = len(self.pinned) + 1
        if self.workers > MAX_WORKERS:
            raise KernelError("too many splitters")
        for index, key in enumerate(self.pinned):
            if index and layout.compare(self.pinned[index - 1], key) > 0:
                raise KernelError("the splitters are out of order")
            if self.shape.little_endian and len(key) != 2:
                raise KernelError("a splitter does not fit the key")
            self.keys[index] = Key(key, len(key))
            self.words[index] = word_of(&self.shape, self.keys[index], 0)
            self.positions[index] = splitters[index][1]
        for slot in range(1 << SLOT_BITS):
            self.slots[slot] = worker
            while worker < self.workers - 1 and <int>(self.words[worker] >> 64 - SLOT_BITS) == slot:
                self.slots[slot] = CONTESTED
                worker += 1

    cdef int search(self, Key key, double position) noexcept nogil:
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

    cdef void assign(self, const uint8_t *data, int64_t count, int64_t size, int64_t position,
                     double stretch, uint8_t *owners, int64_t *totals) noexcept nogil:
        cdef Shape shape = self.shape
        cdef int64_t index, step, at = 0
        cdef int worker, high = shape.little_endian, low = not shape.little_endian
        cdef int invert = shape.invert >> 64 - SLOT_BITS
        cdef Key key
        cdef int64_t tallies[4][MAX_WORKERS]
        if shape.framing == FIXED and shape.key_length >= 2:
            # The loop below, without the branches that records of one size do not need.
            key = key_of(&shape, data, shape.size)
            for index in range(count):
                worker = self.slots[(key.start[high] << 4 | key.start[low] >> 4) ^ invert]
                if worker == CONTESTED:
                    worker = self.search(key, position + <int64_t>(index * shape.size * stretch))
                owners[index] = worker
                key.start += shape.size
            # Four tallies, since with one each increment would wait for the last.
            memset(tallies, 0, sizeof(tallies))
            for index in range(count // 4):
                tallies[0][owners[4 * index]] += 1
                tallies[1][owners[4 * index + 1]] += 1
                tallies[2][owners[4 * index + 2]] += 1
                tallies[3][owners[4 * index + 3]] += 1
            for index in range(count - count % 4, count):
                tallies[0][owners[index]] += 1
            for worker in range(self.workers):
                for index in range(4):
                    totals[worker] += tallies[index][worker] * shape.size
            return
        for index in range(count):
            step = record_bytes(&shape, data + at, size - at)
            key = key_of(&shape, data + at, step)
            worker = self.slots[word_of(&shape, key, 0) >> 64 - SLOT_BITS]
            if worker == CONTESTED:
                worker = self.search(key, position + <int64_t>(at * stretch))
            owners[index] = worker
            totals[worker] += step
            at += step

    def split(self, const uint8_t[::1] data not None, int64_t position, int64_t input_bytes,
              const uint8_t[::1] keep not None, uint8_t[::1] target not None,
              int64_t[::1] lengths not None):
        """Write the IVs that `keep` asks for, end to end, and return their bytes.

        `data` was mapped from `input_bytes` of input at `position`. The target needs room for all
        of it. `lengths` gets the size of each IV, 0 for those not kept.
        """
        cdef Shape shape = self.shape
        cdef int64_t index, step, count, kept = 0, size = data.shape[0]
        cdef int64_t totals[MAX_WORKERS]
        cdef int64_t strides[MAX_WORKERS]
        cdef uint8_t *cursors[MAX_WORKERS]
        cdef const uint8_t *at = &data[0]
        cdef const uint8_t *end = at + size
        cdef int worker
        if not (keep.shape[0] == lengths.shape[0] == self.workers and target.shape[0] >= size):
            raise KernelError("the target of a partition is too small")
        if size and at < &target[0] + size and &target[0] < end:
            raise KernelError("the target of a partition overlaps its data")
        with nogil:
            count = count_records(&shape, at, size)
        cdef uint8_t *owners = <uint8_t *>allocate(count, 1)
        with nogil:
            for worker in range(self.workers):
                totals[worker] = 0
            self.assign(at, count, size, position, <double>input_bytes / max(size, 1), owners,
                        totals)
            for worker in range(self.workers):
                lengths[worker] = totals[worker] if keep[worker] else 0
                cursors[worker], strides[worker] = &target[0] + kept, -1 if keep[worker] else 0
                kept += lengths[worker]
            # Unwanted records overwrite each other past the end, which is cheaper than a branch.
            for worker in range(self.workers):
                if not keep[worker]:
                    cursors[worker] = &target[0] + kept
            if shape.framing == FIXED:
                step = shape.size
                for index in range(count):
                    place(cursors, strides, owners[index], at + index * step, step)
            else:
                for index in range(count):
                    step = record_bytes(&shape, at, end - at)
                    place(cursors, strides, owners[index], at, step)
                    at += step
        free(owners)
        return kept
