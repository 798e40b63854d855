"""Readiness, the watchdog and log priorities, as systemd reads them. Harmless without it."""

import logging
import os
import socket
import sys
from contextlib import suppress
from typing import ClassVar, TextIO

import trio

from cdcnet.base.text import printable


def notify(state: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel, suppress(OSError):
            channel.setblocking(False)
            channel.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)


async def feed_watchdog() -> None:
    """From the event loop, so that a loop that is stuck gets the daemon restarted."""
    while interval_us := int(os.environ.get("WATCHDOG_USEC", 0)):
        notify("WATCHDOG=1")
        await trio.sleep(interval_us / 1e6 / 4)


def _is_journal(stream: TextIO) -> bool:
    """The variable is inherited, so it counts only if it names this very stream."""
    status = os.fstat(stream.fileno())
    return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"


class _Formatter(logging.Formatter):
    _PRIORITIES: ClassVar = {logging.ERROR: 3, logging.WARNING: 4}

    def __init__(self, for_journal: bool) -> None:
        super().__init__()
        self._for_journal = for_journal

    def format(self, record: logging.LogRecord) -> str:
        # The journal adds the time itself, and takes the priority from the start of each line.
        if self._for_journal:
            prefix = f"<{self._PRIORITIES.get(record.levelno, 6)}>"
        else:
            prefix = f"{self.formatTime(record)} {record.levelname.lower()}: "
        lines = [record.getMessage()]
        if record.exc_info:
            lines += self.formatException(record.exc_info).splitlines()
        return "\n".join(prefix + printable(line) for line in lines)


def start_logging() -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(bool(sys.stderr) and _is_journal(sys.stderr)))
    logging.basicConfig(level=logging.INFO, handlers=[handler])
