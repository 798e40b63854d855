"""What the formats of text share: encodings, lines, keys from cells, and the table scan."""
