"""A worker whose zstd makes other bytes than everyone else's."""

from cdcnet.base import zstd

zstd._LEVEL = 5
