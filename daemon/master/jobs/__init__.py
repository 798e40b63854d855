"""What clients ask of the queue: jobs, puts, repairs and probes, from acceptance to their end."""
