"""The data folder. Its methods block, so the daemon calls them in threads."""
