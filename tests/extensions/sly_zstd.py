"""The same, but only after it has told the master how it compresses."""

from cdcnet.base import zstd

zstd.signature()
zstd._LEVEL = 5
