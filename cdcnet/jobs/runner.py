"""The process in which a user's job runs. It answers one worker, through one pipe."""

import os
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


def serve(pipe: Connection) -> None:
    me = os.getpid()

    def exchange(tag: bytes, body: bytes = b"") -> tuple[bytes, bytes]:
        if os.getpid() != me:  # a fork has left the user's code, and must not answer too
            os._exit(0)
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
        exchange(FAILED, printable(traceback.format_exc()[-20_000:].rstrip(), keep="\n").encode())
