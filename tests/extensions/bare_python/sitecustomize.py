"""A Python that was built against old headers, and with as few libraries as it can be."""

import mmap
import os
import socket
import sys

for module, names in {
    socket: "TCP_NOTSENT_LOWAT TCP_INFO TCP_CONGESTION MSG_NOSIGNAL",
    mmap: "MADV_HUGEPAGE MADV_NOHUGEPAGE MADV_DONTNEED",
    os: "preadv posix_fadvise sched_getaffinity O_PATH setxattr getxattr",
}.items():
    for name in names.split():
        vars(module).pop(name, None)
        if name in getattr(module, "__all__", ()):
            module.__all__.remove(name)
sys.modules.update(dict.fromkeys(["_bz2", "_lzma", "bz2", "lzma", "backports.zstd", "_zstd"]))
