"""The jobs that wait or run: their records, their turns, and their workers."""
