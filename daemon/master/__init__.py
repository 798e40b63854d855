"""The master: it queues jobs, sequences their stages and checks them. It carries no data."""
