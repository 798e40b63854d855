"""With this folder on PYTHONPATH, every process has the format and the transport in it."""

import blocks_format  # noqa: F401
import letters_transport  # noqa: F401
