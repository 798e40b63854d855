"""The queue, and all that runs in it: jobs, puts, repairs and probes."""
