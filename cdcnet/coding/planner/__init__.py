"""What a plan will cost in time, traffic and memory, and which plan is best. No I/O."""
