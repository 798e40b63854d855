from libc.stdint cimport int64_t, uint8_t


cdef struct Span:
    uint8_t *start
    int64_t length


cdef class Spans:
    cdef Span *items
    cdef list pinned
    cdef readonly int64_t count
    cdef readonly int64_t total_bytes
    cdef readonly bint writable


cdef void *allocate(int64_t count, int64_t item_bytes) except NULL
