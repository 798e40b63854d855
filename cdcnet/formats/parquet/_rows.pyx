"""Columns to rows and back.

A row is its cells. A cell is a varint, which is 0 for null and else its length plus one, and then
its bytes. A cell of fixed width leaves out the zeros at its end, so small numbers are short.
"""

from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcmp, memcpy, memset

from cdcnet.base._cpu cimport leading_zeros, load_le32, load_le64
from cdcnet.base._spans cimport allocate
from cdcnet.formats._records cimport KEYED_PREFIX_BYTES

import numpy as np

from cdcnet.base.errors import KernelError
from cdcnet.formats.keyed import LAYOUT


cdef enum:
    VARIABLE = -1  # as a width
    MOST_VARINT_BYTES = 5
    # A short cell is copied as this many bytes, which is faster than a copy of its own length.
    STRIDE = 16
    BLOCK_ROWS = 128


cdef uint8_t KEEP_THEN_DROP[2 * STRIDE]
memset(KEEP_THEN_DROP, 255, STRIDE)


cdef struct Column:
    uint8_t *values
    int64_t size  # of the values
    int64_t width
    int64_t *offsets  # for a variable width
    uint8_t *is_valid  # a byte for each row, or NULL if all are


cdef inline void copy_cell(uint8_t *target, const uint8_t *source, int64_t length,
                           int64_t readable) noexcept nogil:
    """The target has room for STRIDE more."""
    if length <= STRIDE <= readable:
        memcpy(target, source, STRIDE)
    else:
        memcpy(target, source, length)


cdef inline int64_t without_last_zeros(const uint8_t *cell, int64_t length) noexcept nogil:
    cdef uint64_t word
    while length >= 8:
        word = load_le64(cell + length - 8)
        if word:
            return length - leading_zeros(word) // 8
        length -= 8
    while length and not cell[length - 1]:
        length -= 1
    return length


cdef inline uint8_t *write_cell(const Column *column, int64_t row, uint8_t *at) noexcept nogil:
    cdef int64_t start, length, header
    if column.is_valid and not column.is_valid[row]:
        at[0] = 0
        return at + 1
    if column.width == VARIABLE:
        start, length = column.offsets[row], column.offsets[row + 1] - column.offsets[row]
    else:
        start = row * column.width
        length = without_last_zeros(column.values + start, column.width)
    header = length + 1
    while header >= 0x80:
        at[0], at, header = header | 0x80, at + 1, header >> 7
    at[0] = header
    copy_cell(at + 1, column.values + start, length, column.size - start)
    return at + 1 + length


cdef int describe(Column *column, int64_t rows, const uint8_t[::1] values, int64_t width,
                  const int64_t[::1] offsets, const uint8_t[::1] is_valid) except -1:
    cdef int64_t row
    cdef bint fits = values is not None and not values.shape[0] >> 31
    fits = fits and (is_valid is None or is_valid.shape[0] == rows)
    if fits and width == VARIABLE:
        fits = (offsets is not None and offsets.shape[0] == rows + 1 and offsets[0] >= 0
                and offsets[rows] <= values.shape[0])
        for row in range(rows if fits else 0):
            fits &= offsets[row] <= offsets[row + 1]
    elif fits:
        fits = width == 0 or 0 < width and rows <= values.shape[0] // width
    if not fits:
        raise KernelError("a column does not fit its buffers, or is 2 GiB or more")
    column[0] = Column(<uint8_t *>&values[0], values.shape[0], width, NULL, NULL)
    if width == VARIABLE:
        column.offsets = <int64_t *>&offsets[0]
    if is_valid is not None:
        column.is_valid = <uint8_t *>&is_valid[0]
    return 0


def pack(list columns not None, int64_t rows):
    """The rows end to end, and where each starts, then the total.

    A column is its values, its width, its offsets if that is -1, and None or a byte for each row
    that is 0 for null.
    """
    cdef int64_t row, index, count = len(columns), most = STRIDE
    cdef uint8_t[::1] target
    cdef int64_t[::1] starts
    cdef uint8_t *at
    if not 0 <= rows < 1 << 31:
        raise KernelError("too many rows")
    cdef Column *table = <Column *>allocate(count, sizeof(Column))
    try:
        for index, (values, width, offsets, is_valid) in enumerate(columns):
            describe(table + index, rows, values, width, offsets, is_valid)
            most += rows * MOST_VARINT_BYTES
            most += offsets[rows] - offsets[0] if width == VARIABLE else rows * width
        data, row_starts = np.empty(most, np.uint8), np.zeros(rows + 1, np.int64)
        target, starts = data, row_starts
        with nogil:
            at = &target[0]
            for row in range(rows):
                for index in range(count):
                    at = write_cell(table + index, row, at)
                starts[row + 1] = at - &target[0]
    finally:
        free(table)
    return data[:starts[rows]], row_starts


cdef inline int64_t read_header(const uint8_t *data, int64_t size, int64_t *at) noexcept nogil:
    """A cell's length, -1 for null, or -2 if the data ends first."""
    cdef int64_t header = 0, shift = 0
    while at[0] < size and shift < 7 * MOST_VARINT_BYTES:
        header |= <int64_t>(data[at[0]] & 0x7F) << shift
        at[0], shift = at[0] + 1, shift + 7
        if data[at[0] - 1] < 0x80:
            return header - 1 if header - 1 <= size - at[0] else -2
    return -2


cdef int64_t find_rows(const uint8_t *data, int64_t size, int64_t cells,
                       int64_t *starts) noexcept nogil:
    """Fills in where each row starts, and then the total. Returns the number of rows, or -1."""
    cdef int64_t length, at = 0, rows = 0
    starts[0] = 0
    while at < size:
        for _ in range(cells):
            length = read_header(data, size, &at)
            if length < -1:
                return -1
            at += max(length, 0)
        rows += 1
        starts[rows] = at
    return rows


def unpack(const uint8_t[::1] data not None, list widths not None):
    """The columns as `pack` takes them, and where each row starts, then the total."""
    check_widths(widths)
    cdef int64_t rows, cells = len(widths), size = data.shape[0]
    # A cell takes a byte at the least. Only the pages that are written take memory.
    cdef int64_t *found = <int64_t *>allocate(size // cells + 1, sizeof(int64_t))
    cdef int64_t[::1] starts
    try:
        with nogil:
            rows = find_rows(&data[0], size, cells, found)
        if rows < 0:
            raise KernelError("the data ends inside a row")
        starts = row_starts = np.empty(rows + 1, np.int64)
        memcpy(&starts[0], found, (rows + 1) * sizeof(int64_t))
    finally:
        free(found)
    return read_columns(data, row_starts[:rows].copy(), row_starts[1:], widths), row_starts


def unpack_keyed(const uint8_t[::1] data not None, list widths not None):
    """The columns of keyed records, each of which has one row for its payload."""
    check_widths(widths)
    cdef int64_t row, start = 0
    row_ends = LAYOUT.ends(data)
    cdef int64_t[::1] ends = row_ends, cursors = np.empty(len(row_ends), np.int64)
    with nogil:
        for row in range(ends.shape[0]):
            cursors[row] = start + KEYED_PREFIX_BYTES + load_le32(&data[start])
            start = ends[row]
    return read_columns(data, cursors, ends, widths)


cdef check_widths(list widths):
    if not widths or not all([VARIABLE <= width < 1 << 24 for width in widths]):
        raise KernelError("rows need a column, and each column a width below 16 MiB")


cdef list read_columns(const uint8_t[::1] data, int64_t[::1] cursors, const int64_t[::1] ends,
                       list widths):
    """Row i lies from `cursors[i]` to `ends[i]`. The cursors are moved.

    It takes a block of rows a column at a time. In one row, each cell waits for the length of the
    one before it, but the cells of one column do not wait for each other.
    """
    cdef int64_t index, first = 0, count = len(widths), rows = cursors.shape[0]
    cdef int64_t size = data.shape[0]
    cdef bint fits = True
    cdef Column *table = <Column *>allocate(count, sizeof(Column))
    try:
        columns = [new_column(table + index, widths[index], rows) for index in range(count)]
        with nogil:
            while fits and first < rows:
                for index in range(count):
                    fits = fits and read_cells(&data[0], size, &cursors[0], &ends[0], table + index,
                                               first, min(first + BLOCK_ROWS, rows))
                first += BLOCK_ROWS
            fits = fits and not memcmp(&cursors[0], &ends[0], rows * sizeof(int64_t))
        if not fits:
            raise KernelError("a row has other cells than the columns, or a cell is too long")
        for index in range(count):
            if table[index].width == VARIABLE:
                values = gather_cells(&data[0], size, table + index, rows)
                columns[index] = (values, *columns[index][1:])
    finally:
        free(table)
    return columns


cdef bint read_cells(const uint8_t *data, int64_t size, int64_t *cursors, const int64_t *ends,
                     const Column *column, int64_t first, int64_t stop) noexcept nogil:
    """Returns False if a cell does not fit its row or its column."""
    cdef int64_t row, at, length, width = column.width
    cdef uint8_t *values = column.values
    cdef uint8_t *is_valid = column.is_valid
    cdef int64_t *offsets = column.offsets
    cdef uint64_t cell[2]
    cdef uint64_t mask[2]
    for row in range(first, stop):
        at = cursors[row]
        if at < ends[row] and data[at] < 0x80:
            length, at = data[at] - 1, at + 1
        else:
            length = read_header(data, ends[row], &at)
        if length < -1 or length > ends[row] - at or VARIABLE < width < length:
            return False
        is_valid[row], length = length >= 0, max(length, 0)
        cursors[row] = at + length
        if width == VARIABLE:
            # Its size is not known yet, so for now the values are where each cell lies in the data.
            (<int64_t *>values)[row] = at
            offsets[row + 1] = offsets[row] + length
        elif width <= STRIDE <= size - at:
            memcpy(cell, data + at, STRIDE)
            memcpy(mask, KEEP_THEN_DROP + STRIDE - length, STRIDE)
            cell[0], cell[1] = cell[0] & mask[0], cell[1] & mask[1]
            memcpy(values + row * width, cell, STRIDE)
        else:
            memcpy(values + row * width, data + at, length)
            memset(values + row * width + length, 0, width - length)
    return True


cdef gather_cells(const uint8_t *data, int64_t size, const Column *column, int64_t rows):
    """The values of a column of variable width, from where `read_cells` found them."""
    cdef const int64_t *sources = <const int64_t *>column.values
    cdef const int64_t *offsets = column.offsets
    cdef int64_t row
    result = np.empty(offsets[rows] + STRIDE, np.uint8)
    cdef uint8_t[::1] target = result
    with nogil:
        for row in range(rows):
            copy_cell(&target[offsets[row]], data + sources[row], offsets[row + 1] - offsets[row],
                      size - sources[row])
    return result[:offsets[rows]]


cdef tuple new_column(Column *column, int64_t width, int64_t rows):
    cdef int64_t[::1] offsets_view
    cdef int64_t size = rows * (8 if width == VARIABLE else width)
    values, is_valid, offsets = np.empty(size + STRIDE, np.uint8), np.empty(rows, np.uint8), None
    cdef uint8_t[::1] values_view = values, valid_view = is_valid
    column[0] = Column(&values_view[0], size, width, NULL, &valid_view[0])
    if width == VARIABLE:
        offsets_view = offsets = np.empty(rows + 1, np.int64)
        column.offsets = &offsets_view[0]
        column.offsets[0] = 0
    return values[:size], width, offsets, is_valid
