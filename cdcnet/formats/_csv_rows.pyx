"""Where the rows of a CSV file end."""

from libc.stdint cimport int64_t, uint8_t

import numpy as np


cdef enum:
    QUOTE = 34
    LF = 10
    CR = 13
    SPACE = 32


cdef int64_t find_rows(const uint8_t[::1] data, uint8_t separator, bint padded, bint final,
                       int64_t *ends) noexcept nogil:
    cdef int64_t at, count = 0, size = data.shape[0]
    cdef bint quoted = False, may_open = True, just_closed = False
    cdef uint8_t byte
    for at in range(size):
        byte = data[at]
        if quoted:
            quoted, just_closed = byte != QUOTE, byte == QUOTE
        elif byte == QUOTE:
            # As in Python's csv, a quote in the middle of a field is an ordinary character.
            quoted, may_open, just_closed = may_open or just_closed, False, False
        else:
            may_open = (byte == separator or byte == LF or byte == CR
                        or (padded and may_open and byte == SPACE))
            just_closed = False
            if byte == LF or (byte == CR and (data[at + 1] != LF if at + 1 < size else final)):
                if ends:
                    ends[count] = at + 1
                count += 1
    return count


def row_ends(const uint8_t[::1] data not None, uint8_t separator, bint padded, bint final):
    """Where each whole CSV row ends. `padded` allows spaces before an opening quote.

    A CR as the last byte ends a row only if the data is `final`, as an LF may follow it.
    """
    cdef int64_t count
    with nogil:
        count = find_rows(data, separator, padded, final, NULL)
    result = np.empty(count, np.int64)
    cdef int64_t[::1] ends = result
    with nogil:
        find_rows(data, separator, padded, final, &ends[0] if count else NULL)
    return result
