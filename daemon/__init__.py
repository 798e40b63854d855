"""cdcnetd. Nothing outside this package imports it."""
