"""Stable radix sort, and the cuts that divide a merge of sorted runs into slices."""

from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from cdcnet.base._cpu cimport leading_zeros, prefetch
from cdcnet.formats._records cimport (
    FIXED, WORD_KEY_BYTES, Key, Layout, Shape, compare, copy_record, count_records, key_goes_on,
    key_of, record_bytes, word_of,
)
from cdcnet.base._spans cimport Span, Spans

import numpy as np

from cdcnet.base._spans import copy
from cdcnet.base.arrays import ThreadBuffer
from cdcnet.base.errors import KernelError


cdef enum:
    INSERTION_MAX = 40
    WIDE_DIGIT_BITS = 11
    LOOKAHEAD = 12


cdef struct Entry:
    uint64_t word
    uint32_t offset
    uint32_t size


cdef struct Bucket:
    # Entries whose keys agree on their first `depth` bytes.
    uint32_t start
    uint32_t count
    uint32_t depth


cdef inline bint has_short_key(const Shape *shape) noexcept nogil:
    return shape.framing == FIXED and shape.key_length == 2


def workspace_bytes(Layout layout not None, size, records):
    """The memory that `sort` takes for this many bytes and records, its target included."""
    if has_short_key(&layout.shape):
        return size
    return 2 * size + records * <int>(2 * sizeof(Entry) + sizeof(Bucket) // 2)


def sort(Layout layout not None, Spans pieces not None, uint8_t[::1] target not None,
         workspace=None):
    """Fill the target with the records of the pieces, ordered by key and then as they came.

    `workspace` is a ThreadBuffer, for a caller that sorts again and again.
    """
    cdef int64_t records = layout.count(pieces).sum()
    if target.shape[0] != pieces.total_bytes or pieces.total_bytes >= <int64_t>1 << 32:
        raise KernelError("a run is 4 GiB or more, or its target is of another size")
    if not records:
        return
    cdef int64_t index
    for index in range(pieces.count):
        if (pieces.items[index].start < &target[0] + target.shape[0]
                and &target[0] < pieces.items[index].start + pieces.items[index].length):
            raise KernelError("the target of a sort overlaps its data")
    if has_short_key(&layout.shape):
        sort_by_counting(layout.shape, pieces, &target[0])
        return
    cdef int64_t table_bytes = entry_bytes(records)
    memory = (workspace or ThreadBuffer()).take(table_bytes + pieces.total_bytes)
    copy(pieces, Spans([memory[table_bytes:]]))
    sort_by_entries(layout.shape, memory[table_bytes:], records, memory, &target[0])


cdef int sort_by_counting(Shape shape, Spans pieces, uint8_t *target) except -1:
    cdef uint32_t[::1] cursors = np.zeros(1 << 16, np.uint32)
    cdef int64_t high = shape.key_offset + shape.little_endian
    cdef int64_t low = shape.key_offset + 1 - shape.little_endian
    cdef int64_t index, key, size = shape.size
    cdef uint32_t total = 0
    cdef const uint8_t *at
    cdef const uint8_t *end
    with nogil:
        for index in range(pieces.count):
            at = pieces.items[index].start
            end = at + pieces.items[index].length
            while at < end:
                cursors[at[high] << 8 | at[low]] += size
                at += size
        for index in range(1 << 16):
            key = index ^ (shape.invert & 0xFFFF)
            cursors[key], total = total, total + cursors[key]
        for index in range(pieces.count):
            at = pieces.items[index].start
            end = at + pieces.items[index].length
            while at < end:
                key = at[high] << 8 | at[low]
                copy_record(target + cursors[key], at, size)
                cursors[key] += size
                # Thousands of streams are more than the hardware prefetcher follows.
                prefetch(target + cursors[key] + 64)
                at += size
    return 0


cdef int64_t entry_bytes(int64_t records) noexcept:
    """Buckets on the stack are disjoint and hold two or more."""
    return 2 * records * sizeof(Entry) + (records // 2 + 1) * sizeof(Bucket)


cdef Entry *sorted_entries(Shape shape, const uint8_t[::1] data, int64_t records,
                           uint8_t[::1] memory) noexcept:
    """An entry for each record, in order, in memory of `entry_bytes`."""
    cdef Entry *entries = <Entry *>&memory[0]
    cdef int64_t index, size, at = 0
    with nogil:
        for index in range(records):
            size = record_bytes(&shape, &data[at], data.shape[0] - at)
            entries[index] = Entry(word_of(&shape, key_of(&shape, &data[at], size), 0), at, size)
            at += size
        sort_entries(&shape, &data[0], entries, entries + records,
                     <Bucket *>(entries + 2 * records), records)
    return entries


cdef int sort_by_entries(Shape shape, const uint8_t[::1] data, int64_t records,
                         uint8_t[::1] memory, uint8_t *target) except -1:
    cdef Entry *entries = sorted_entries(shape, data, records, memory)
    cdef Entry ahead
    cdef int64_t index
    with nogil:
        for index in range(records):
            if index + LOOKAHEAD < records:
                ahead = entries[index + LOOKAHEAD]
                prefetch(&data[ahead.offset])
                prefetch(&data[ahead.offset + ahead.size // 2])
                prefetch(&data[ahead.offset + ahead.size - 1])
            copy_record(target, &data[entries[index].offset], entries[index].size)
            target += entries[index].size
    return 0


def order(Layout layout not None, const uint8_t[::1] data not None):
    """A row (offset, size) for each record, in the order that `sort` would give."""
    if data.shape[0] >= <int64_t>1 << 32:
        raise KernelError("a run is 4 GiB or more")
    cdef int64_t index, records = count_records(&layout.shape, &data[0], data.shape[0])
    cdef uint8_t[::1] memory = np.empty(entry_bytes(records), np.uint8)
    cdef Entry *entries = sorted_entries(layout.shape, data, records, memory)
    result = np.empty((records, 2), np.int64)
    cdef int64_t[:, ::1] rows = result
    for index in range(records):
        rows[index, 0], rows[index, 1] = entries[index].offset, entries[index].size
    return result


cdef void sort_entries(const Shape *shape, const uint8_t *data, Entry *entries, Entry *spare,
                       Bucket *stack, int64_t records) noexcept nogil:
    """Most significant digit first. The stack is explicit, as keys may share megabytes."""
    cdef Bucket *top = stack + 1
    cdef Bucket bucket
    cdef Entry *first
    cdef uint64_t differing
    cdef int64_t index
    stack[0] = Bucket(0, records, 0)
    while top > stack:
        top -= 1
        bucket, first, differing = top[0], entries + top.start, 0
        for index in range(bucket.count):
            differing |= first[index].word ^ first.word
        if differing and bucket.count <= INSERTION_MAX:
            top = insert(first, bucket, top)
        elif differing:
            top = distribute(first, spare, bucket, differing, top)
        elif bucket.count > 1 and key_goes_on(shape, first.word):
            top.depth += WORD_KEY_BYTES
            for index in range(bucket.count):
                if index + LOOKAHEAD < bucket.count:
                    prefetch(data + first[index + LOOKAHEAD].offset + top.depth)
                first[index].word = word_of(
                    shape, key_of(shape, data + first[index].offset, first[index].size), top.depth
                )
            top += 1


cdef inline Bucket *insert(Entry *entries, Bucket bucket, Bucket *top) noexcept nogil:
    """Order a few entries by word, and push each run of equal words."""
    cdef int64_t index, hole, start = 0
    cdef Entry moving
    for index in range(1, bucket.count):
        moving, hole = entries[index], index
        while hole and entries[hole - 1].word > moving.word:
            entries[hole] = entries[hole - 1]
            hole -= 1
        entries[hole] = moving
    for index in range(1, bucket.count + 1):
        if index == bucket.count or entries[index].word != entries[start].word:
            if index - start > 1:
                top[0] = Bucket(bucket.start + start, index - start, bucket.depth)
                top += 1
            start = index
    return top


cdef inline Bucket *distribute(Entry *entries, Entry *spare, Bucket bucket, uint64_t differing,
                               Bucket *top) noexcept nogil:
    """Order entries by the first bits in which their words differ, and push each digit's."""
    cdef uint32_t cursors[1 << WIDE_DIGIT_BITS]
    cdef int bits = WIDE_DIGIT_BITS if bucket.count > 4096 else 8
    cdef int shift = max(0, 64 - leading_zeros(differing) - bits)
    cdef uint32_t index, digit, total = 0, mask = (1 << bits) - 1
    memset(cursors, 0, sizeof(uint32_t) << bits)
    for index in range(bucket.count):
        cursors[entries[index].word >> shift & mask] += 1
    for digit in range(mask + 1):
        if cursors[digit] > 1:
            top[0] = Bucket(bucket.start + total, cursors[digit], bucket.depth)
            top += 1
        cursors[digit], total = total, total + cursors[digit]
    for index in range(bucket.count):
        digit = entries[index].word >> shift & mask
        spare[cursors[digit]] = entries[index]
        cursors[digit] += 1
    memcpy(entries, spare, bucket.count * sizeof(Entry))
    return top


cdef struct MergeKey:
    # A record's position in the merged order: by key, and then by run.
    uint64_t word
    Key key
    int64_t run


cdef inline MergeKey merge_key_of(const Shape *shape, const uint8_t *record, int64_t size,
                           int64_t run) noexcept nogil:
    cdef Key key = key_of(shape, record, size)
    return MergeKey(word_of(shape, key, 0), key, run)


cdef inline bint follows(const Shape *shape, MergeKey left, MergeKey right) noexcept nogil:
    cdef int sign = compare(shape, left.word, left.key, right.word, right.key)
    return sign > 0 or (sign == 0 and left.run > right.run)


cdef MergeKey first_merge_key(const Shape *shape, Span head, int64_t run) noexcept nogil:
    return merge_key_of(shape, head.start, record_bytes(shape, head.start, head.length), run)


cdef MergeKey last_merge_key(const Shape *shape, Span head, int64_t run) noexcept nogil:
    """Of the last whole record."""
    cdef int64_t at = 0, size = record_bytes(shape, head.start, head.length), next_size
    if shape.framing == FIXED:
        at = (head.length // size - 1) * size
    while True:
        next_size = record_bytes(shape, head.start + at + size, head.length - at - size)
        if not next_size:
            return merge_key_of(shape, head.start + at, size, run)
        at, size = at + size, next_size


cdef int64_t bytes_up_to(const Shape *shape, Span head, int64_t run, MergeKey bound) noexcept nogil:
    cdef int64_t middle, high, at = 0, size = shape.size
    if shape.framing == FIXED:
        high = head.length // size
        while at < high:
            middle = (at + high) // 2
            if follows(shape, merge_key_of(shape, head.start + middle * size, size, run), bound):
                high = middle
            else:
                at = middle + 1
        return at * size
    while True:
        size = record_bytes(shape, head.start + at, head.length - at)
        if not size or follows(shape, merge_key_of(shape, head.start + at, size, run), bound):
            return at
        at += size


def cut_runs(Layout layout not None, Spans heads not None):
    """How many bytes of each head come before all that follows the heads in their sorted runs.

    Ties go to earlier runs. All the whole records of one head are among them.
    """
    result = np.zeros(heads.count, np.int64)
    cdef int64_t[::1] taken = result
    cdef const Shape *shape = &layout.shape
    cdef Span *items = heads.items
    cdef MergeKey bound, position
    cdef int64_t run, lowest = 0
    for run in range(heads.count):
        if not record_bytes(shape, items[run].start, items[run].length):
            raise KernelError("the head of a run has no whole record")
    if not heads.count:
        return result
    with nogil:
        # Starting with the lowest, runs that do not overlap it need no look past their first key.
        for run in range(heads.count):
            if follows(shape, first_merge_key(shape, items[lowest], lowest),
                       first_merge_key(shape, items[run], run)):
                lowest = run
        bound = last_merge_key(shape, items[lowest], lowest)
        for run in range(heads.count):
            if run != lowest and not follows(shape, first_merge_key(shape, items[run], run), bound):
                position = last_merge_key(shape, items[run], run)
                if follows(shape, bound, position):
                    bound = position
        for run in range(heads.count):
            taken[run] = bytes_up_to(shape, items[run], run, bound)
    return result
