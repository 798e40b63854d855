"""A host whose clock is a day and a minute ahead."""

import time

_real = time.time
time.time = lambda: _real() + 24 * 3600 + 60
