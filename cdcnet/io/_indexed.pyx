"""Make an index's entries, and read records by them.

It uses pread and no memory map, whose pages would count as the process's memory, be mapped again by
every fork, and kill the process if their file got shorter.
"""

from libc.stdint cimport int64_t, uint8_t, uint32_t
from libc.string cimport memcpy
from posix.stat cimport fstat, struct_stat
from posix.unistd cimport pread

from cdcnet.base._cpu cimport crc_castagnoli
from cdcnet.base._spans cimport Spans

import numpy as np

from cdcnet.base.errors import KernelError
from cdcnet.base.limits import MAX_RECORD_BYTES

cdef enum:
    UNIT = 512  # Shorter records of one size share an entry, for up to so many bytes.
    LANES = 4
    LANE_BYTES = 64
    # These are the columns of the table of files.
    RECORDS = 0
    DATA = 1
    DATA_OFFSET = 2
    INDEX = 3
    INDEX_OFFSET = 4
    MODIFIED_NS = 5

UNIT_BYTES = UNIT
cdef int64_t MOST_BYTES = 2 * MAX_RECORD_BYTES  # A row of Parquet has lengths before it.


cdef struct Entry:
    int64_t start
    uint32_t length
    uint32_t checksum


cdef inline uint32_t checksum(int64_t unit, const uint8_t *data, int64_t length) noexcept nogil:
    """It starts from the unit's number, so that no entry fits in another's place."""
    cdef uint32_t state = ~<uint32_t>unit
    cdef uint32_t lanes[LANES]
    cdef int lane
    if length > LANES * LANE_BYTES:  # The processor works on several CRCs at once.
        for lane in range(LANES):
            lanes[lane] = state
        while length >= LANES * LANE_BYTES:
            for lane in range(LANES):
                lanes[lane] = crc_castagnoli(lanes[lane], data + lane * LANE_BYTES, LANE_BYTES)
            data, length = data + LANES * LANE_BYTES, length - LANES * LANE_BYTES
        state = crc_castagnoli(state, <uint8_t *>lanes, sizeof(lanes))
    return crc_castagnoli(state, data, length)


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
            made[index] = Entry(position + start, length, checksum(first + index, data, length))
    return result[:len(result) - 1]


cdef inline bint fill(int descriptor, void *target, int64_t length, int64_t offset) noexcept nogil:
    return not length or pread(descriptor, target, length, offset) == length


cdef inline bint find(const int64_t *file, int64_t unit, Entry *entry) noexcept nogil:
    return (fill(file[INDEX], entry, sizeof(Entry), file[INDEX_OFFSET] + unit * sizeof(Entry))
            and entry.length <= MOST_BYTES)


cdef inline bint is_unchanged(const int64_t *file) noexcept nogil:
    cdef struct_stat status
    return not fstat(file[DATA], &status) and (
        status.st_mtim.tv_sec * 1_000_000_000 + status.st_mtim.tv_nsec == file[MODIFIED_NS])


def read(const int64_t[:, ::1] table not None, const int64_t[::1] files not None,
         const int64_t[::1] rows not None, int64_t record_bytes):
    """These rows of those files end to end, where each starts, and the places of any that failed.

    `record_bytes` is 0 where they differ in size. A file with no index must not have changed.
    """
    cdef int64_t count = files.shape[0], index, length, skipped
    if rows.shape[0] != count or table.shape[1] != 6 or not 0 <= record_bytes <= MOST_BYTES:
        raise KernelError("the table of files is malformed")
    cdef int64_t in_unit = max(UNIT // record_bytes, 1) if record_bytes else 1
    failed, starts = np.zeros(count + 1, np.bool_), np.zeros(count + 1, np.int64)
    cdef uint8_t[::1] has_failed = failed.view(np.uint8)
    cdef int64_t[::1] start_of = starts, memory = np.empty(2 * count + 1, np.int64)
    cdef Entry *found = <Entry *>&memory[0]
    cdef const int64_t *file
    cdef uint8_t unit[UNIT]
    cdef uint8_t *target
    with nogil:
        for index in range(count):
            found[index].length, has_failed[index] = 0, True
            if 0 <= files[index] < table.shape[0]:
                file = &table[files[index], 0]
                if 0 <= rows[index] < file[RECORDS]:
                    has_failed[index] = not (record_bytes > 0 if file[INDEX] < 0 else
                                             find(file, rows[index] // in_unit, found + index))
            length = record_bytes or (0 if has_failed[index] else found[index].length)
            start_of[index + 1] = start_of[index] + length
    data = np.empty(start_of[count] + 1, np.uint8)
    cdef uint8_t[::1] output = data
    with nogil:
        for index in range(count):
            if has_failed[index]:
                continue
            file, target = &table[files[index], 0], &output[start_of[index]]
            length, skipped = found[index].length, rows[index] % in_unit * record_bytes
            if file[INDEX] < 0:
                has_failed[index] = not (
                    fill(file[DATA], target, record_bytes,
                         file[DATA_OFFSET] + rows[index] * record_bytes)
                    and (index + 1 < count and files[index + 1] == files[index]
                         or is_unchanged(file)))
            elif in_unit == 1:
                has_failed[index] = not (
                    length == start_of[index + 1] - start_of[index]
                    and is_intact(file, found + index, rows[index], target))
            elif (skipped + record_bytes <= length <= UNIT
                  and is_intact(file, found + index, rows[index] // in_unit, unit)):
                memcpy(target, unit + skipped, record_bytes)
            else:
                has_failed[index] = True
    return data[:start_of[count]], starts, failed.nonzero()[0]


cdef inline bint is_intact(const int64_t *file, const Entry *entry, int64_t unit,
                           uint8_t *target) noexcept nogil:
    return (fill(file[DATA], target, entry.length, entry.start)
            and checksum(unit, target, entry.length) == entry.checksum)
