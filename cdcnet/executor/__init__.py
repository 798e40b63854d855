"""One worker's share of an attempt, in a daemon or in the caller's process."""
