"""How long the user has waited for this command."""

import time

_began = time.perf_counter()


def start() -> None:
    """Until now, the process has done nothing but compute, so its CPU time tells its age."""
    global _began
    _began = time.perf_counter() - time.process_time()


def waited_s() -> float:
    return time.perf_counter() - _began
