"""One key encoding for every table format: bytes that order as the values do.

No key is the start of another, so several can be joined. A descending key has its bits inverted.
The first byte says what follows:

    03-7E   a negative number, as its magnitude with the bits inverted
    80      zero
    81-FB   a positive number: this byte is its exponent, and two digits to a byte follow
    FC      text, up to a zero
    FE      a float's NaN, never inverted
    FF      a missing value, never inverted

A column of dates, times or binary values has one kind only, and uses the same range for them.
"""

NOT_A_NUMBER = 0xFE
MISSING = 0xFF
