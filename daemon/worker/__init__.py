"""A worker: it stores files and runs its part of each attempt."""
