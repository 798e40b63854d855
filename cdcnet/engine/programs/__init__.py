"""Users' map and reduce functions: the process that runs them, and the two that are included."""

HASH_BYTES = 8  # Each key that a user's map gives is sent after a hash of this length.
