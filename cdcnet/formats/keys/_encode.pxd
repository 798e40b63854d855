cpdef enum Mark:
    # What is known of a cell besides its text.
    PLAIN = 0
    ABSENT = 1
    LITERAL = 2  # a number in a syntax that fixes its decimal point, as JSON's does
