"""Byte ranges of buffers, checked once so that the kernels can trust them."""

from cpython.buffer cimport PyBuffer_IsContiguous
from cpython.memoryview cimport PyMemoryView_GET_BUFFER
from libc.stdlib cimport free, malloc
from libc.string cimport memmove

import numpy as np

from cdcnet.base.errors import KernelError


cdef void *allocate(int64_t count, int64_t item_bytes) except NULL:
    cdef void *memory = malloc((count + 1) * item_bytes)
    if memory == NULL:
        raise MemoryError()
    return memory


cdef class Spans:
    """Span i is `buffers[which[i]][offsets[i]:][:lengths[i]]`. By default, the whole buffers.

    With `lengths` alone, the spans lie end to end from the start of the first buffer.
    """

    def __cinit__(self, buffers, offsets=None, lengths=None, which=None):
        cdef Py_buffer *view
        cdef int64_t index
        self.pinned = [memoryview(buffer) for buffer in buffers]
        self.writable = True
        cdef int64_t buffer_count = len(self.pinned)
        cdef Span *whole = <Span *>allocate(buffer_count, sizeof(Span))
        self.items, self.count = whole, buffer_count
        for index in range(buffer_count):
            view = PyMemoryView_GET_BUFFER(self.pinned[index])
            if not PyBuffer_IsContiguous(view, b"C"):
                raise KernelError("a buffer is not contiguous")
            self.writable &= not view.readonly
            whole[index] = Span(<uint8_t *>view.buf, view.len)
            self.total_bytes += view.len
        if offsets is not None or lengths is not None:
            self.items, self.count, self.total_bytes = NULL, 0, 0
            try:
                select(self, whole, buffer_count, offsets, lengths, which)
            finally:
                free(whole)

    def __dealloc__(self):
        free(self.items)

    def lengths(self):
        result = np.empty(self.count, np.int64)
        cdef int64_t[::1] lengths = result
        cdef int64_t index
        for index in range(self.count):
            lengths[index] = self.items[index].length
        return result

    def as_bytes(self):
        cdef int64_t index
        return [self.items[index].start[:self.items[index].length] for index in range(self.count)]

    def strings(self):
        """Each span as text. Bytes that are not UTF-8 become surrogates, as in file names."""
        cdef int64_t index
        return [
            self.items[index].start[:self.items[index].length].decode("utf-8", "surrogateescape")
            for index in range(self.count)
        ]


cdef int select(Spans spans, Span *whole, int64_t buffer_count, const int64_t[:] offsets,
                const int64_t[:] lengths, const int64_t[:] which) except -1:
    cdef int64_t index, buffer = 0, offset, length, count = -1 if lengths is None else len(lengths)
    cdef bint several = which is not None, end_to_end = offsets is None
    if count < 0 or (several and len(which) != count) or not (end_to_end or len(offsets) == count):
        raise KernelError("the columns of a span table differ in length")
    spans.items = <Span *>allocate(count, sizeof(Span))
    with nogil:
        for index in range(count):
            offset, length = spans.total_bytes if end_to_end else offsets[index], lengths[index]
            if several:
                buffer = which[index]
            if not (0 <= buffer < buffer_count and 0 <= offset <= whole[buffer].length
                    and 0 <= length <= whole[buffer].length - offset):
                with gil:
                    raise KernelError(f"span {index} lies outside its buffer")
            spans.items[index] = Span(whole[buffer].start + offset, length)
            spans.total_bytes += length
    spans.count = count
    return 0


def copy(Spans source not None, Spans target not None):
    """Copy the concatenation of `source` over the concatenation of `target`."""
    if not target.writable or source.total_bytes != target.total_bytes:
        raise KernelError("the target of a copy is read-only or of another size")
    cdef int64_t step, read = 0, written = 0, left = source.total_bytes
    cdef Span *reading = source.items
    cdef Span *writing = target.items
    with nogil:
        while left:
            while read == reading.length:
                reading, read = reading + 1, 0
            while written == writing.length:
                writing, written = writing + 1, 0
            step = min(reading.length - read, writing.length - written)
            memmove(writing.start + written, reading.start + read, step)
            read, written, left = read + step, written + step, left - step


def gather(Spans source not None):
    """The concatenation of the spans, as a new array."""
    joined = np.empty(source.total_bytes, np.uint8)
    copy(source, Spans([joined]))
    return joined
