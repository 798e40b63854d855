"""Authenticated connections, shared by the client and the daemon."""
