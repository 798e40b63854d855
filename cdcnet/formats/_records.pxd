from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memchr, memcmp, memcpy

from cdcnet.base._cpu cimport byte_swap, load_le32, load_le64, prefetch


cdef enum:
    FIXED, LINES, KEYED

cdef enum:
    KEYED_PREFIX_BYTES = 8
    WORD_KEY_BYTES = 7
    WALK_AHEAD_BYTES = 2048


cdef struct Shape:
    int framing
    int64_t size
    int64_t key_offset
    int64_t key_length
    bint little_endian  # only with a key of two bytes
    uint64_t invert  # all ones in descending order


cdef struct Key:
    const uint8_t *start
    int64_t length


cdef class Layout:
    cdef Shape shape


cdef inline int64_t record_bytes(const Shape *shape, const uint8_t *at,
                                 int64_t left) noexcept nogil:
    """The size of the record at `at`, or 0 if it does not end within `left` bytes."""
    cdef const uint8_t *newline
    cdef int64_t line, size = shape.size
    if shape.framing == LINES:
        newline = <const uint8_t *>memchr(at, 10, left) if left else NULL
        return newline - at + 1 if newline else 0
    if shape.framing == KEYED:
        if left < KEYED_PREFIX_BYTES:
            return 0
        size = KEYED_PREFIX_BYTES + <int64_t>load_le32(at) + <int64_t>load_le32(at + 4)
        # Each record says where the next starts, so a walk would wait for memory at every step.
        prefetch(at + WALK_AHEAD_BYTES)
        prefetch(at + WALK_AHEAD_BYTES + 64)
        prefetch(at + WALK_AHEAD_BYTES + 128)
        if size < WALK_AHEAD_BYTES:
            for line in range(192, size, 64):
                prefetch(at + WALK_AHEAD_BYTES + line)
    return size if size <= left else 0


cdef inline Key key_of(const Shape *shape, const uint8_t *record, int64_t size) noexcept nogil:
    if shape.framing == FIXED:
        return Key(record + shape.key_offset, shape.key_length)
    if shape.framing == LINES:
        return Key(record, size - 1)
    return Key(record + KEYED_PREFIX_BYTES, load_le32(record))


cdef inline uint64_t word_of(const Shape *shape, Key key, int64_t depth) noexcept nogil:
    """Seven key bytes from `depth` on, then how many are left, up to 8. Words order as keys do."""
    cdef int64_t index, left = key.length - depth
    cdef uint64_t word = left
    if shape.little_endian:
        word |= <uint64_t>key.start[1] << 56 | <uint64_t>key.start[0] << 48
    elif left > WORD_KEY_BYTES:
        word = byte_swap(load_le64(key.start + depth)) >> 8 << 8 | 8
    else:
        for index in range(left):
            word |= <uint64_t>key.start[depth + index] << (56 - 8 * index)
    return word ^ shape.invert


cdef inline bint key_goes_on(const Shape *shape, uint64_t word) noexcept nogil:
    return (word ^ shape.invert) & 255 > WORD_KEY_BYTES


cdef inline int compare(const Shape *shape, uint64_t left_word, Key left, uint64_t right_word,
                        Key right) noexcept nogil:
    """Negative, zero or positive, given each key's first word."""
    if left_word != right_word:
        return -1 if left_word < right_word else 1
    if not key_goes_on(shape, left_word):
        return 0
    cdef int order = memcmp(left.start, right.start, min(left.length, right.length))
    if order == 0:
        order = (left.length > right.length) - (left.length < right.length)
    return -order if shape.invert else order


cdef inline void copy_record(uint8_t *target, const uint8_t *record, int64_t size) noexcept nogil:
    # A constant size compiles to a few moves, where a variable one is a call.
    if 16 <= size <= 32:
        memcpy(target, record, 16)
        memcpy(target + size - 16, record + size - 16, 16)
    else:
        memcpy(target, record, size)


cdef int64_t count_records(const Shape *shape, const uint8_t *at, int64_t left) except -1 nogil
