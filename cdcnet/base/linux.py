"""Numbers from the Linux headers.

Python has a constant only if the headers that it was built against had it, and portable builds
such as conda-forge's use old ones. The running kernel knows these numbers all the same.
"""

IP_MTU = 14
TCP_INFO = 11
TCP_CONGESTION = 13
TCP_NOTSENT_LOWAT = 25
UDP_SEGMENT = 103
UDP_GRO = 104
SO_TIMESTAMPNS = 35
SO_MEMINFO = 55
MSG_NOSIGNAL = 0x4000

MADV_DONTNEED = 4
MADV_HUGEPAGE = 14
MADV_NOHUGEPAGE = 15

O_PATH = 0o10000000
AT_FDCWD = -100
RENAME_EXCHANGE = 2

# These are glibc's, for mallopt.
M_TRIM_THRESHOLD = -1
M_TOP_PAD = -2
M_MMAP_THRESHOLD = -3
