"""Columns to rows and back.

A row is its cells. A cell is a varint, which is 0 for null and else its length plus one, and then
its bytes. A cell of fixed width leaves out the zeros at its end, so small numbers are short.
"""

from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from cdcnet.base._cpu cimport leading_zeros, load_le64
from cdcnet.base._spans cimport allocate

import numpy as np

from cdcnet.base.errors import KernelError


cdef enum:
    VARIABLE = -1  # as a width
    MOST_VARINT_BYTES = 5
    # A short cell is copied as this many bytes, which is faster than a copy of its own length.
    STRIDE = 16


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


cdef int64_t measure(const uint8_t *data, int64_t size, Column *table,
                     int64_t count) noexcept nogil:
    """Adds up each column's size. Returns the number of rows, or -1."""
    cdef int64_t index, length, at = 0, rows = 0
    while at < size:
        for index in range(count):
            length = read_header(data, size, &at)
            if length < -1 or VARIABLE < table[index].width < length:
                return -1
            length = max(length, 0)
            at += length
            table[index].size += length
        rows += 1
    return rows


cdef inline void read_cell(const uint8_t *data, int64_t size, int64_t *at, Column *column,
                           int64_t row) noexcept nogil:
    cdef int64_t length = read_header(data, size, at)
    cdef uint8_t *target
    column.is_valid[row], length = length >= 0, max(length, 0)
    if column.width == VARIABLE:
        target = column.values + column.offsets[row]
        column.offsets[row + 1] = column.offsets[row] + length
    else:
        target = column.values + row * column.width
    copy_cell(target, data + at[0], length, size - at[0])
    if 0 < column.width <= STRIDE:
        memset(target + length, 0, STRIDE)
    elif column.width > STRIDE:
        memset(target + length, 0, column.width - length)
    at[0] += length


def unpack(const uint8_t[::1] data not None, list widths not None):
    """The columns as `pack` takes them, and where each row starts, then the total."""
    cdef int64_t row, index, rows, at = 0, count = len(widths), size = data.shape[0]
    cdef int64_t[::1] starts
    if not widths or not all([VARIABLE <= width < 1 << 24 for width in widths]):
        raise KernelError("rows need a column, and each column a width below 16 MiB")
    cdef Column *table = <Column *>allocate(count, sizeof(Column))
    try:
        for index in range(count):
            table[index] = Column(NULL, 0, widths[index], NULL, NULL)
        with nogil:
            rows = measure(&data[0], size, table, count)
        if rows < 0:
            raise KernelError("the data ends inside a row, or a cell is too long for its column")
        columns = [new_column(table + index, rows) for index in range(count)]
        starts = row_starts = np.zeros(rows + 1, np.int64)
        with nogil:
            for row in range(rows):
                for index in range(count):
                    read_cell(&data[0], size, &at, table + index, row)
                starts[row + 1] = at
    finally:
        free(table)
    return columns, row_starts


cdef tuple new_column(Column *column, int64_t rows):
    cdef int64_t[::1] offsets_view
    offsets = None
    if column.width == VARIABLE:
        offsets_view = offsets = np.zeros(rows + 1, np.int64)
        column.offsets = &offsets_view[0]
    else:
        column.size = rows * column.width
    values, is_valid = np.empty(column.size + 2 * STRIDE, np.uint8), np.empty(rows, np.uint8)
    cdef uint8_t[::1] values_view = values, valid_view = is_valid
    column.values, column.is_valid = &values_view[0], &valid_view[0]
    return values[:column.size], column.width, offsets, is_valid
