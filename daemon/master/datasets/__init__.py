"""Which datasets exist, where their replicas are, and what is in the trash."""
