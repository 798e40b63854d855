"""The wire protocol and the stored manifest: bytes in, events out, no I/O."""
