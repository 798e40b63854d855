"""A user's map and reduce, run in a process of their own.

There they cannot hold the daemon's GIL, crash it or outlive a cancelled job.
"""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path

import msgspec

from cdcnet.base.arrays import Buffer, view_of
from cdcnet.base.errors import BadRecordError, InputError, JobError
from cdcnet.formats import keyed
from cdcnet.jobs.base import Job
from cdcnet.specs.records import FormatSpec, JobSpec

HASH_BYTES = 8
# Every exchange with the process is a tag and then a body.
MAP, REDUCE, DATA, MORE, END, FAILED, REFUSED = (bytes([tag]) for tag in b"mrd+.!?")


class UserJob(Job):
    default_format = "lines"
    layout = keyed.LAYOUT
    hash_bytes = HASH_BYTES
    expansion = 8
    output_format = FormatSpec("lines")
    mismatch_cause = (
        "the job's map is not deterministic, or the replicas of the input differ. Coding needs "
        "every holder to produce the same bytes: avoid random numbers, clocks, the order of sets, "
        "hash(), and state kept between calls"
    )

    def __init__(self, spec: JobSpec, folders: Sequence[Path]) -> None:
        super().__init__(spec, folders)
        self._spec = spec
        self._folders = folders
        self._lock = threading.Lock()
        self._closed = False
        self._process: subprocess.Popen[bytes] | None = None
        self._pipe: Connection | None = None

    def start(self) -> None:
        self.map(b"")  # loads the program

    def map(self, piece: Buffer) -> Buffer:
        return self._exchange(MAP, piece)[1]

    def reduce(self, chunks: Iterator[Buffer]) -> Iterator[Buffer]:
        tag, body = self._exchange(REDUCE)
        while tag != END:
            if tag == DATA:
                yield body
                tag, body = self._exchange(MORE)
            else:
                chunk = next(chunks, None)
                tag, body = self._exchange(END) if chunk is None else self._exchange(DATA, chunk)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            if self._process and self._process.returncode is None:
                with suppress(ProcessLookupError):
                    os.killpg(self._process.pid, signal.SIGKILL)
                self._process.wait()

    def _connect(self) -> Connection:
        with self._lock:
            if self._closed:
                raise JobError("the job was cancelled")
            if self._pipe is None:
                self._pipe, far = multiprocessing.Pipe()
                with far:
                    self._process = subprocess.Popen(
                        [sys.executable, "-P", "-m", "cdcnet.jobs.runner", str(far.fileno())],
                        stdin=subprocess.DEVNULL,
                        pass_fds=[far.fileno()],
                        start_new_session=True,
                    )
                folders = [os.fsencode(folder) for folder in self._folders]
                self._pipe.send_bytes(msgspec.msgpack.encode((self._spec, folders)))
            return self._pipe

    def _exchange(self, tag: bytes, body: Buffer = b"") -> tuple[bytes, bytes]:
        pipe = self._connect()
        try:
            pipe.send_bytes(tag)
            pipe.send_bytes(view_of(body))
            tag, reply = pipe.recv_bytes(), pipe.recv_bytes()
        except (EOFError, ConnectionError):
            self.close()
            assert self._process
            raise JobError(
                f"the process of the job {self._spec.program} ended with status "
                f"{self._process.returncode}; look for a crash, an exit() or a lack of memory"
            ) from None
        if tag == FAILED:
            raise JobError(f"the job {self._spec.program} failed:\n{reply.decode()}")
        if tag == REFUSED:
            message, offset = msgspec.msgpack.decode(reply)
            raise InputError(message) if offset is None else BadRecordError(message, offset)
        return tag, reply
