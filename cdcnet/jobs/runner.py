"""The process in which a user's job runs. It answers one worker, through one pipe."""

import os
import select
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from multiprocessing.connection import Connection
from pathlib import Path

import msgspec

from cdcnet.base.errors import InputError, JobError
from cdcnet.base.text import printable
from cdcnet.formats import open_format
from cdcnet.jobs.program import Program, load
from cdcnet.jobs.user import DATA, END, FAILED, MAP, MORE, REFUSED
from cdcnet.specs.records import JobSpec


def _serve(pipe: Connection) -> None:
    def exchange(tag: bytes, body: bytes = b"") -> tuple[bytes, bytes]:
        pipe.send_bytes(tag)
        pipe.send_bytes(body)
        return pipe.recv_bytes(), pipe.recv_bytes()

    def chunks() -> Iterator[bytes]:
        while (reply := exchange(MORE))[0] == DATA:
            yield reply[1]

    spec, folders = msgspec.msgpack.decode(pipe.recv_bytes(), type=tuple[JobSpec, list[bytes]])
    tag, body = pipe.recv_bytes(), pipe.recv_bytes()
    try:
        name = spec.program or ""
        module = load(name, [Path(os.fsdecode(folder)) for folder in folders])
        program = Program(name, module, open_format(spec.format))
        while tag == MAP:
            tag, body = exchange(DATA, program.map(body))
        for output in program.reduce(chunks()):
            exchange(DATA, output)
        exchange(END)
    except InputError as error:
        offset = getattr(error, "offset", None)
        exchange(REFUSED, msgspec.msgpack.encode((printable(str(error)), offset)))
    except JobError as error:
        exchange(FAILED, printable(str(error)).encode())
    except BaseException:
        exchange(FAILED, printable(traceback.format_exc()[-20_000:].rstrip()).encode())


def _end_with_the_worker(pipe: Connection) -> None:
    """Even when the worker is killed while the user's code is in a loop."""
    watcher = select.poll()
    watcher.register(pipe.fileno(), select.POLLRDHUP)
    watcher.poll()
    os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    worker = Connection(int(sys.argv[1]))
    sys.dont_write_bytecode = True
    threading.Thread(target=_end_with_the_worker, args=(worker,), daemon=True).start()
    _serve(worker)
