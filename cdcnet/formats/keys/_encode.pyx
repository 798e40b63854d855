"""Cells as keys, in the usual spellings. See the package for the bytes."""

from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcmp, memcpy

from cdcnet.base._spans cimport Span, Spans

import numpy as np

from cdcnet.base.errors import KernelError


cdef enum:
    MOST_EXPONENT_DIGITS = 8
    MOST_HOUR_DIGITS = 6
    TWO_DIGIT_PIVOT = 69  # as in POSIX strptime

cdef enum Kind:
    AS_TEXT, AS_NATURAL, AS_NUMBER, AS_DATE, AS_TIME, AS_WRITTEN

SECOND = 1_000_000_000
MINUTE = 61 * SECOND  # Each has room for a leap second, as only the order matters.
cdef int64_t DAY = 24 * 60 * MINUTE


cdef inline int read_digits(Cursor *text, int most, int64_t *value) noexcept nogil:
    """Returns how many there were."""
    cdef int count = 0
    value[0] = 0
    while count < most and is_digit(peek(text)):
        value[0] = value[0] * 10 + text.at[0] - c"0"
        text.at, count = text.at + 1, count + 1
    return count


cdef inline void store_big_endian(uint8_t *key, uint64_t value, int length) noexcept nogil:
    cdef int index
    for index in range(length):
        key[index] = value >> 8 * (length - 1 - index)


cdef inline void invert(uint8_t *key, int64_t length) noexcept nogil:
    cdef int64_t index
    for index in range(length):
        key[index] = ~key[index]


# Text.

cdef bint is_utf8(Cursor text) noexcept nogil:
    cdef int following
    cdef uint8_t byte, low, high
    while text.at < text.end:
        byte, text.at = text.at[0], text.at + 1
        if byte < 0x80:
            continue
        if not 0xC2 <= byte <= 0xF4:
            return False
        following = 1 + (byte >= 0xE0) + (byte >= 0xF0)
        # The second byte rules out overlong forms, surrogates and what is beyond Unicode.
        low = 0xA0 if byte == 0xE0 else 0x90 if byte == 0xF0 else 0x80
        high = 0x9F if byte == 0xED else 0x8F if byte == 0xF4 else 0xBF
        while following:
            if not low <= peek(&text) <= high:
                return False
            text.at, following, low, high = text.at + 1, following - 1, 0x80, 0xBF
    return True


cdef uint8_t *write_digit_run(Cursor *text, uint8_t *key) noexcept nogil:
    """Its length comes first, so that longer runs are greater."""
    while skip(text, c"0"):
        pass
    cdef int64_t count = skip_digits(text)
    key[0], key[1] = DIGITS, min(count, 255)
    key += 2
    if count >= 255:
        store_big_endian(key, count, 4)
        key += 4
    memcpy(key, text.at - count, count)
    return key + count


cdef int64_t text_key(Cursor text, bint is_natural, bint wants_utf8, uint8_t *key) noexcept nogil:
    cdef Cursor whole = text
    cdef uint8_t *at = key + 1
    cdef uint8_t byte, bits_seen = 0
    key[0] = TEXT
    while text.at < text.end:
        byte = text.at[0]
        if is_natural and is_digit(byte):
            at = write_digit_run(&text, at)
            continue
        if byte <= ESCAPE:
            at[0], at = ESCAPE, at + 1
        at[0], at, text.at = byte, at + 1, text.at + 1
        bits_seen |= byte
    at[0] = END
    return UNREAD if wants_utf8 and bits_seen >= 0x80 and not is_utf8(whole) else at + 1 - key


cdef int64_t boolean_key(Cursor text, uint8_t *key) noexcept nogil:
    """Just after the string of the same letters: in a string's key, that last byte is escaped."""
    cdef int64_t length = text_key(text, False, False, key)
    key[length - 1], key[length] = DIGITS, END
    return length + 1


# Numbers.

cdef bint is_infinity(Cursor text) noexcept nogil:
    cdef const char *word = "infinity"
    cdef int64_t index, length = text.end - text.at
    if length != 3 and length != 8:
        return False
    for index in range(length):
        if text.at[index] | 0x20 != word[index]:
            return False
    return True


cdef int64_t skip_whole_part(Cursor *text, uint8_t group_mark) noexcept nogil:
    """How many digits it has, or -1 if its groups are not thousands, or India's lakhs."""
    cdef bint starts_with_zero = peek(text) == c"0"
    cdef int64_t group, count = skip_digits(text)
    if peek(text) != group_mark:
        return count
    if starts_with_zero or not 1 <= count <= 3:
        return -1
    while skip(text, group_mark):
        group = skip_digits(text)
        if group != 3 and not (group == 2 and peek(text) == group_mark):
            return -1
        count += group
    return count


cdef int64_t magnitude_key(Cursor digits, int64_t exponent, uint8_t *key) noexcept nogil:
    """Of 0.DIGITS times ten to the exponent, exactly. Marks among the digits are passed over."""
    cdef int64_t length = 1
    cdef bint starts_a_byte = True
    while digits.at < digits.end and not c"1" <= digits.at[0] <= c"9":
        exponent -= digits.at[0] == c"0"
        digits.at += 1
    if digits.at == digits.end:
        key[0] = ZERO
        return 1
    while not c"1" <= digits.end[-1] <= c"9":
        digits.end -= 1
    if TINY < EXPONENT_ZERO + exponent < HUGE:
        key[0] = EXPONENT_ZERO + exponent
    else:
        key[0] = TINY if exponent < 0 else HUGE
        store_big_endian(key + 1, exponent + (<int64_t>1 << 31), 4)
        length += 4
    # Each half of a byte is a digit plus one, and a zero ends them.
    key[length] = 0
    while digits.at < digits.end:
        if is_digit(digits.at[0]):
            if starts_a_byte:
                key[length] = (digits.at[0] - c"0" + 1) << 4
            else:
                key[length] |= digits.at[0] - c"0" + 1
                length += 1
                key[length] = 0
            starts_a_byte = not starts_a_byte
        digits.at += 1
    return length + 1


cdef int64_t number_key(Cursor text, Reading *reading, uint8_t *key) noexcept nogil:
    cdef int64_t whole, length, fraction = 0, exponent = 0
    cdef bint is_negative = skip(&text, c"-"), is_small
    cdef Cursor digits
    if not is_negative:
        skip(&text, c"+")
    skip(&text, c"$")
    if is_infinity(text):
        key[0], length = INFINITE, 1
    else:
        digits.at = text.at
        whole = skip_whole_part(&text, c"," if reading.decimal_mark == c"." else c".")
        if skip(&text, reading.decimal_mark):
            fraction = skip_digits(&text)
        digits.end = text.at
        if whole < 0 or not whole + fraction:
            return UNREAD
        reading.has_mattered |= digits.end - digits.at != whole
        if skip(&text, c"e") or skip(&text, c"E"):
            is_small = skip(&text, c"-")
            if not is_small:
                skip(&text, c"+")
            if not read_digits(&text, MOST_EXPONENT_DIGITS, &exponent):
                return UNREAD
            exponent = -exponent if is_small else exponent
        if text.at != text.end:
            return UNREAD
        length = magnitude_key(digits, whole + exponent, key)
    if is_negative and key[0] != ZERO:
        invert(key, length)
    return length


# Dates and times.

cdef int64_t read_clock(Cursor *text, int hour_digits) noexcept nogil:
    """H:MM[:SS[.FRACTION]] in nanoseconds, or -1."""
    cdef int64_t hours, minutes, seconds = 0, fraction = 0
    cdef int digits
    if not (read_digits(text, hour_digits, &hours) and skip(text, c":")
            and read_digits(text, 2, &minutes) == 2 and minutes < 60):
        return -1
    if skip(text, c":"):
        if read_digits(text, 2, &seconds) != 2 or seconds > 60:
            return -1
        if skip(text, c".") or skip(text, c","):
            digits = read_digits(text, 9, &fraction)
            if not digits:
                return -1
            skip_digits(text)
            while digits < 9:
                fraction, digits = fraction * 10, digits + 1
    return (hours * 60 + minutes) * MINUTE + seconds * SECOND + fraction


cdef bint read_zone(Cursor *text, int64_t *ahead) noexcept nogil:
    """Nothing, Z or +HH[[:]MM], as the nanoseconds that it is ahead of UTC."""
    cdef int64_t hours, minutes = 0
    ahead[0] = 0
    if text.at == text.end or skip(text, c"Z"):
        return True
    skip(text, c" ")
    cdef bint is_behind = skip(text, c"-")
    if not (is_behind or skip(text, c"+")) or read_digits(text, 2, &hours) != 2:
        return False
    if (skip(text, c":") or text.at < text.end) and read_digits(text, 2, &minutes) != 2:
        return False
    ahead[0] = (hours * 60 + minutes) * (-MINUTE if is_behind else MINUTE)
    return hours < 24 and minutes < 60


cdef int64_t day_number(int64_t year, int64_t month, int64_t day) noexcept nogil:
    """In the Gregorian calendar, or -1 if there is no such day."""
    cdef int64_t last = 31 - (month == 4 or month == 6 or month == 9 or month == 11)
    if month == 2:
        last = 28 + (year % 4 == 0 and (year % 100 != 0 or year % 400 == 0))
    if not (year >= 1 and 1 <= month <= 12 and 1 <= day <= last):
        return -1
    # In years that start with March, the leap day comes last, and five months have 153 days.
    if month <= 2:
        year, month = year - 1, month + 12
    return year * 365 + year // 4 - year // 100 + year // 400 + (153 * (month - 3) + 2) // 5 + day


cdef int64_t read_day(Cursor *text, Reading *reading) noexcept nogil:
    cdef int64_t first, second, third, year, month, day
    cdef int third_digits, year_digits, first_digits = read_digits(text, 4, &first)
    cdef uint8_t mark = peek(text)
    if not (mark in b"-/." and skip(text, mark) and read_digits(text, 2, &second)
            and skip(text, mark)):
        return -1
    third_digits = read_digits(text, 4, &third)
    reading.has_mattered |= first_digits != 4
    if first_digits == 4 or reading.date_first == c"y":
        year, month, day, year_digits = first, second, third, first_digits
    elif reading.date_first == c"d":
        year, month, day, year_digits = third, second, first, third_digits
    else:
        year, month, day, year_digits = third, first, second, third_digits
    if year_digits == 2:
        year += 2000 if year < TWO_DIGIT_PIVOT else 1900
    if year_digits not in (2, 4) or first_digits + third_digits - year_digits > 2:
        return -1
    return day_number(year, month, day)


cdef int64_t date_key(Cursor text, Reading *reading, uint8_t *key) noexcept nogil:
    """Three bytes of day, then a zero for midnight or six bytes of nanoseconds."""
    cdef int64_t ahead, time = 0, day = read_day(&text, reading)
    if day < 0:
        return UNREAD
    if text.at < text.end:
        if not (skip(&text, c"T") or skip(&text, c" ")):
            return UNREAD
        time = read_clock(&text, 2)
        if not (0 <= time < DAY and read_zone(&text, &ahead) and text.at == text.end):
            return UNREAD
        time += DAY - ahead
        day, time = day - 1 + time // DAY, time % DAY
    store_big_endian(key, FIRST_DAY + day, 3)
    if not time:
        key[3] = 0
        return 4
    store_big_endian(key + 3, <int64_t>1 << 47 | time, 6)
    return 9


cdef int64_t time_key(Cursor text, uint8_t *key) noexcept nogil:
    cdef int64_t time = read_clock(&text, MOST_HOUR_DIGITS)
    if time < 0 or text.at != text.end:
        return UNREAD
    store_big_endian(key, <uint64_t>1 << 63 | time, 8)
    return 8


cdef inline int64_t key_of_cell(Span cell, uint8_t mark, Kind kind, Reading *reading,
                                uint8_t *key) noexcept nogil:
    cdef Cursor text = Cursor(cell.start, cell.start + cell.length)
    cdef Reading literal = Reading(False, c".", 0, False)
    if mark == LITERAL and (kind == AS_NUMBER or kind == AS_WRITTEN):
        return number_key(text, &literal, key)
    if mark == BOOLEAN and kind == AS_WRITTEN:
        return boolean_key(text, key)
    if kind == AS_TEXT or kind == AS_NATURAL or kind == AS_WRITTEN:
        return text_key(text, kind == AS_NATURAL, reading.wants_utf8 and mark != SURROGATES, key)
    while skip(&text, c" "):
        pass
    while text.at < text.end and text.end[-1] == c" ":
        text.end -= 1
    if kind == AS_NUMBER:
        return number_key(text, reading, key)
    return date_key(text, reading, key) if kind == AS_DATE else time_key(text, key)


KINDS = {"text": AS_TEXT, "natural": AS_NATURAL, "number": AS_NUMBER, "date": AS_DATE,
         "time": AS_TIME, "as written": AS_WRITTEN}


def encode(Spans cells not None, const uint8_t[::1] marks not None, str kind not None,
           str reading not None, bint descending):
    """The keys end to end, the length of each, and whether another reading might give others.

    A cell that is not in a usual spelling gets the length 0. The reading is a decimal mark, an
    order of day, month and year, or "utf-8" for text that must be that.
    """
    if marks.shape[0] != cells.count or kind not in KINDS:
        raise KernelError("the cells do not match their marks, or their kind is unknown")
    keys = np.empty(
        MOST_KEY_BYTES_PER_BYTE * cells.total_bytes + MOST_FIXED_KEY_BYTES * cells.count, np.uint8
    )
    key_lengths = np.empty(cells.count, np.int64)
    cdef uint8_t[::1] target = keys
    cdef int64_t[::1] lengths = key_lengths
    cdef Kind as_kind = KINDS[kind]
    cdef Reading state = Reading(
        reading == "utf-8", c"," if reading == "," else c".", ord(reading[:1] or "y") & 127, False
    )
    cdef int64_t index, at = 0
    with nogil:
        for index in range(cells.count):
            if marks[index] == ABSENT:
                target[at], lengths[index] = MISSING, 1
            else:
                lengths[index] = key_of_cell(
                    cells.items[index], marks[index], as_kind, &state, &target[at]
                )
                if descending:
                    invert(&target[at], lengths[index])
            at += lengths[index]
    return keys[:at], key_lengths, state.has_mattered


def matching(Spans cells not None, bytes text not None):
    """Which cells are just this text."""
    result = np.empty(cells.count, np.uint8)
    cdef uint8_t[::1] flags = result
    cdef const char *wanted = text
    cdef int64_t index, length = len(text)
    with nogil:
        for index in range(cells.count):
            flags[index] = (cells.items[index].length == length
                            and not memcmp(cells.items[index].start, wanted, length))
    return result.view(bool)
