"""What a worker computes: map, encode, decode and sort. No network."""
