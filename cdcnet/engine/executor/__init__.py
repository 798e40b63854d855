"""One worker's share of an attempt, in a daemon or in the caller's process.

`Executor` has the stages, and touches no network. Two drivers call them in order: `networked` in a
daemon, where rounds overlap and messages travel, and `in_process`, where there is only one worker.
"""
