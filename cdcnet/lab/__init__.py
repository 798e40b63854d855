"""The emulated network."""
