"""A host whose clock is ten minutes behind."""

import time

_real_ns = time.time_ns
time.time_ns = lambda: _real_ns() - 600 * 10**9
time.time = lambda: time.time_ns() / 1e9
