"""How bytes divide into records and keys, and the checks that run over them."""

from libc.stdint cimport uint32_t

from cdcnet.base._cpu cimport crc_castagnoli, crc_zlib, line_ends
from cdcnet.base._spans cimport Spans

import numpy as np

from cdcnet.base.errors import KernelError


cdef class Layout:
    """`fixed` records of one size, `lines`, or `keyed`: two lengths, a key and a payload."""

    def __cinit__(self, framing, size=0, key_offset=0, key_length=0, *, little_endian=False,
                  descending=False):
        framings = {"fixed": FIXED, "lines": LINES, "keyed": KEYED}
        if framing == "fixed":
            valid = 0 <= key_offset < key_offset + key_length <= size < 1 << 31
        else:
            valid = framing in framings and size == key_offset == key_length == 0
        if not valid or (little_endian and key_length != 2):
            raise KernelError("the key does not fit the record")
        self.shape = Shape(framings[framing], size, key_offset, key_length, little_endian,
                           ~<uint64_t>0 if descending else 0)

    @property
    def size(self):
        """The size of every record, or 0 where it varies."""
        return self.shape.size

    def count(self, Spans spans not None):
        """The records in each span."""
        result = np.empty(spans.count, np.int64)
        cdef int64_t[::1] counts = result
        cdef int64_t index
        with nogil:
            for index in range(spans.count):
                counts[index] = count_records(
                    &self.shape, spans.items[index].start, spans.items[index].length
                )
        return result

    def ends(self, const uint8_t[::1] data not None):
        """The offset at which each record ends."""
        cdef int64_t index, at = 0, size = data.shape[0]
        result = np.empty(count_records(&self.shape, &data[0], size), np.int64)
        cdef int64_t[::1] ends = result
        with nogil:
            for index in range(ends.shape[0]):
                at += record_bytes(&self.shape, &data[at], size - at)
                ends[index] = at
        return result

    def starts_whole(self, const uint8_t[::1] data not None):
        """Whether all of the first record is there."""
        return record_bytes(&self.shape, &data[0], data.shape[0]) != 0

    def key(self, const uint8_t[::1] data not None):
        """The key of the first record."""
        cdef int64_t size = record_bytes(&self.shape, &data[0], data.shape[0])
        if not size:
            raise KernelError("the data ends inside a record")
        cdef Key key = key_of(&self.shape, &data[0], size)
        return key.start[:key.length]

    def compare(self, bytes left not None, bytes right not None):
        """Negative, zero or positive, as two keys order."""
        if self.shape.little_endian and not len(left) == len(right) == 2:
            raise KernelError("the key does not fit the record")
        cdef Key first = Key(left, len(left)), second = Key(right, len(right))
        return compare(&self.shape, word_of(&self.shape, first, 0), first,
                       word_of(&self.shape, second, 0), second)


cdef int64_t count_records(const Shape *shape, const uint8_t *at, int64_t left) except -1 nogil:
    cdef int64_t size, count = 0
    if shape.framing == FIXED:
        count, left = left // shape.size, left % shape.size
    elif shape.framing == LINES:
        count = line_ends(at, left, NULL)
        left = left and at[left - 1] != 10
    else:
        size = record_bytes(shape, at, left)
        while size:
            at, left, count = at + size, left - size, count + 1
            size = record_bytes(shape, at, left)
    if left:
        with gil:
            raise KernelError("the data ends inside a record")
    return count


cdef class Tally:
    """The count, order-independent checksum and order of all the records given to `add`.

    The checksum is the sum of each record's CRC-32C, or of its zlib CRC-32 as in valsort.
    """

    cdef Layout layout
    cdef bint zlib
    cdef readonly int64_t records
    cdef readonly object checksum
    cdef readonly bint ordered
    cdef readonly bytes first_key, last_key

    def __cinit__(self, Layout layout not None, *, bint zlib=False):
        self.layout, self.zlib, self.checksum, self.ordered = layout, zlib, 0, True

    def add(self, const uint8_t[::1] data not None):
        cdef Shape shape = self.layout.shape
        cdef const uint8_t *at = &data[0]
        cdef int64_t size = 0, left = data.shape[0], records = 0
        cdef uint64_t word, last_word, checksum = 0
        cdef bint ordered = self.ordered, zlib = self.zlib
        cdef Key key, last
        if not left:
            return
        if self.first_key is None:
            self.first_key = self.last_key = self.layout.key(data)
        cdef bytes carried = self.last_key
        last = Key(carried, len(carried))
        last_word = word_of(&shape, last, 0)
        with nogil:
            while left:
                size = record_bytes(&shape, at, left)
                if not size:
                    with gil:
                        raise KernelError("the data ends inside a record")
                if zlib:
                    checksum += <uint32_t>~crc_zlib(~<uint32_t>0, at, size)
                else:
                    checksum += <uint32_t>~crc_castagnoli(~<uint32_t>0, at, size)
                if ordered:
                    key = key_of(&shape, at, size)
                    word = word_of(&shape, key, 0)
                    ordered = compare(&shape, last_word, last, word, key) <= 0
                    last, last_word = key, word
                at, left, records = at + size, left - size, records + 1
        key = key_of(&shape, at - size, size)
        self.last_key = key.start[:key.length]
        self.records += records
        self.checksum += checksum
        self.ordered = ordered
