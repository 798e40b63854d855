"""Make an index's entries, and read records by them: with pread, or from a memory map."""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t
from libc.string cimport memcpy
from posix.mman cimport MAP_FAILED, MAP_SHARED, PROT_READ, mmap, munmap
from posix.stat cimport fstat, struct_stat
from posix.unistd cimport pread

from cdcnet.base._cpu cimport crc_castagnoli, crc_of_blocks, prefetch
from cdcnet.base._spans cimport Spans

import numpy as np

from cdcnet.base.errors import KernelError
from cdcnet.base.limits import MAX_RECORD_BYTES

cdef extern from "_bus_errors.h" nogil:
    void catch_bus_errors()
    bint survives(void (*work)(void *) noexcept nogil, void *argument)

cdef enum:
    UNIT = 512  # Shorter records of one size share an entry, for up to so many bytes.
    LINE = 64  # The cache fetches so many bytes at once.
    AHEAD = 4  # The memory of a record is asked for so many records early.
    # These are the columns of the table of files.
    RECORDS = 0
    DATA = 1
    DATA_OFFSET = 2
    INDEX = 3
    INDEX_OFFSET = 4
    MODIFIED_NS = 5
    # A file with no index is looked at once in a call.
    UNCHANGED = 1
    CHANGED = 2

UNIT_BYTES = UNIT
cdef int64_t MOST_BYTES = 2 * MAX_RECORD_BYTES  # A row of Parquet has lengths before it.


cdef struct Entry:
    int64_t start
    uint32_t length
    uint32_t checksum


cdef inline uint32_t checksum(int64_t unit, const uint8_t *data, int64_t length,
                              uint8_t *copy) noexcept nogil:
    """It starts from the unit's number, so that no entry fits in another's place."""
    cdef uint32_t state = ~<uint32_t>unit
    cdef int64_t done = length - length % LINE if length > 2 * LINE else 0
    if done:
        state = crc_of_blocks(state, data, done // LINE, copy)
    if copy:
        memcpy(copy + done, data + done, length - done)
    return crc_castagnoli(state, data + done, length - done)


def entries(Spans units not None, Spans piece not None, int64_t position, int64_t first,
            bytes line_end not None):
    """The units lie in a piece, which is at this position of its file. `first` numbers them.

    Each byte of `line_end` is left off a unit that ends with it, from the last one on.
    """
    result = np.empty(units.count * sizeof(Entry) + 1, np.uint8)
    cdef uint8_t[::1] memory = result
    cdef Entry *made = <Entry *>&memory[0]
    cdef const uint8_t *ending = line_end
    cdef const uint8_t *data
    cdef int64_t index, length, start, last, ending_bytes = len(line_end)
    if piece.count != 1:
        raise KernelError("an index is made of one piece at a time")
    with nogil:
        for index in range(units.count):
            data, length = units.items[index].start, units.items[index].length
            start = data - piece.items[0].start
            if not 0 <= start <= piece.total_bytes - length:
                with gil:
                    raise KernelError(f"record {index} lies outside its piece")
            for last in range(ending_bytes - 1, -1, -1):
                if length and data[length - 1] == ending[last]:
                    length -= 1
            made[index] = Entry(position + start, length, checksum(first + index, data, length, NULL))
    return result[:len(result) - 1]


cdef struct Copy:
    const uint8_t *source
    uint8_t *target
    int64_t length
    int64_t unit  # It is negative if no checksum is wanted.
    uint32_t checksum


cdef void copy_mapped(void *argument) noexcept nogil:
    cdef Copy *copy = <Copy *>argument
    if copy.unit < 0:
        memcpy(copy.target, copy.source, copy.length)
    else:
        copy.checksum = checksum(copy.unit, copy.source, copy.length, copy.target)


@cython.final
cdef class Maps:
    """Memory maps of some open files. Any other file is read with pread."""

    cdef int64_t[:, ::1] places  # A descriptor has an address and a size.

    def __init__(self, descriptors):
        cdef struct_stat status
        cdef void *address
        cdef int descriptor
        self.places = np.zeros((max(descriptors, default=-1) + 1, 2), np.int64)
        for descriptor in descriptors:
            if descriptor >= 0 and not fstat(descriptor, &status):
                address = mmap(NULL, status.st_size, PROT_READ, MAP_SHARED, descriptor, 0)
                if address != MAP_FAILED:
                    self.places[descriptor, 0] = <size_t>address
                    self.places[descriptor, 1] = status.st_size

    def __del__(self):
        cdef int64_t index
        for index in range(self.places.shape[0]):
            if self.places[index, 1]:
                munmap(<void *><size_t>self.places[index, 0], self.places[index, 1])

    cdef inline const uint8_t *find(self, int64_t descriptor, int64_t offset,
                                    int64_t length) noexcept nogil:
        if (0 <= descriptor < self.places.shape[0]
                and 0 <= offset <= self.places[descriptor, 1] - length):
            return <const uint8_t *><size_t>self.places[descriptor, 0] + offset
        return NULL

    cdef inline bint fill(self, int64_t descriptor, void *target, int64_t length, int64_t offset,
                          int64_t unit, uint32_t expected) noexcept nogil:
        cdef Copy copy = Copy(self.find(descriptor, offset, length), <uint8_t *>target, length,
                              unit, expected)
        if copy.source:
            return survives(copy_mapped, &copy) and copy.checksum == expected
        return (not length or pread(descriptor, target, length, offset) == length) and (
            unit < 0 or checksum(unit, copy.target, length, NULL) == expected)


cdef inline bint is_unchanged(const int64_t *file) noexcept nogil:
    cdef struct_stat status
    return not fstat(file[DATA], &status) and (
        status.st_mtim.tv_sec * 1_000_000_000 + status.st_mtim.tv_nsec == file[MODIFIED_NS])


def read(const int64_t[:, ::1] table not None, Maps maps not None,
         const int64_t[::1] files not None, const int64_t[::1] rows not None, int64_t record_bytes):
    """These rows of those files end to end, where each starts, and the places of any that failed.

    `record_bytes` is 0 where they differ in size. A file with no index must not have changed.
    """
    cdef int64_t count = files.shape[0], index, length, skipped, ahead, line
    if rows.shape[0] != count or table.shape[1] != 6 or not 0 <= record_bytes <= MOST_BYTES:
        raise KernelError("the table of files is malformed")
    cdef int64_t in_unit = max(UNIT // record_bytes, 1) if record_bytes else 1
    failed, starts = np.zeros(count + 1, np.bool_), np.zeros(count + 1, np.int64)
    cdef uint8_t[::1] has_failed = failed.view(np.uint8)
    cdef uint8_t[::1] states = np.zeros(table.shape[0] + 1, np.uint8)
    cdef int64_t[::1] start_of = starts, memory = np.zeros(2 * count + 1, np.int64)
    cdef Entry *found = <Entry *>&memory[0]
    cdef Entry *entry
    cdef const int64_t *file
    cdef const uint8_t *coming
    cdef uint8_t unit[UNIT]
    cdef uint8_t *target
    if maps.places.shape[0]:
        catch_bus_errors()
    with nogil:
        for index in range(count):
            has_failed[index] = not (0 <= files[index] < table.shape[0]
                                     and 0 <= rows[index] < table[files[index], RECORDS])
            if not has_failed[index]:
                file = &table[files[index], 0]
                found[index].start = file[INDEX_OFFSET] + rows[index] // in_unit * sizeof(Entry)
        for index in range(count):
            ahead = index + 4 * AHEAD
            if ahead < count and not has_failed[ahead]:
                prefetch(maps.find(table[files[ahead], INDEX], found[ahead].start, 1))
            entry = found + index
            if not has_failed[index]:
                file = &table[files[index], 0]
                if file[INDEX] < 0:
                    entry[0] = Entry(file[DATA_OFFSET] + rows[index] * record_bytes, record_bytes, 0)
                    has_failed[index] = not record_bytes
                else:
                    has_failed[index] = not (
                        maps.fill(file[INDEX], entry, sizeof(Entry), entry.start, -1, 0)
                        and entry.length <= MOST_BYTES)
            length = record_bytes or (0 if has_failed[index] else entry.length)
            start_of[index + 1] = start_of[index] + length
    data = np.empty(start_of[count] + 1, np.uint8)
    cdef uint8_t[::1] output = data
    with nogil:
        for index in range(count):
            ahead = index + AHEAD
            if ahead < count and not has_failed[ahead]:
                coming = maps.find(table[files[ahead], DATA], found[ahead].start, 1)
                length = min(<int64_t>found[ahead].length, <int64_t>UNIT) if coming else 0
                for line in range((length + LINE - 1) // LINE):
                    prefetch(coming + line * LINE)
            if has_failed[index]:
                continue
            file, target, entry = &table[files[index], 0], &output[start_of[index]], found + index
            length, skipped = entry.length, rows[index] % in_unit * record_bytes
            if file[INDEX] < 0 or in_unit == 1:
                has_failed[index] = not (
                    length == start_of[index + 1] - start_of[index]
                    and maps.fill(file[DATA], target, length, entry.start,
                                  -1 if file[INDEX] < 0 else rows[index], entry.checksum))
            elif skipped + record_bytes <= length <= UNIT and maps.fill(
                    file[DATA], unit, length, entry.start, rows[index] // in_unit, entry.checksum):
                memcpy(target, unit + skipped, record_bytes)
            else:
                has_failed[index] = True
        for index in range(count):
            if not has_failed[index] and table[files[index], INDEX] < 0:
                if not states[files[index]]:
                    file = &table[files[index], 0]
                    states[files[index]] = UNCHANGED if is_unchanged(file) else CHANGED
                has_failed[index] = states[files[index]] == CHANGED
    return data[:start_of[count]], starts, failed.nonzero()[0]
