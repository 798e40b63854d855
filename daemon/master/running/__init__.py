"""The attempts of a job, from its input to its commit."""
