"""What some work costs in all: its time, and the CPU, traffic and memory of every host in the lab.

As a program, it reads a command from each line of JSON, runs that, and prints its cost.
"""

import json
import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

IN_LAB = "CDCNET_LAB_NETWORK" in os.environ
_RESET_PEAK = "5"  # See clear_refs in proc(5).


class Cost(NamedTuple):
    seconds: float
    by_host: list[int]  # These are the bytes sent. The master's host is first, and has the client.
    cpu_s: float
    peak_bytes: int  # This is of the process that had most.
    report: dict

    @property
    def sent(self):
        return sum(self.by_host)


def sent_by_host():
    """What a port of the switch has received is what its host has sent."""
    if not IN_LAB:
        return []
    lines = Path("/proc/1/net/dev").read_text().replace(":", " ").splitlines()
    received = {row[0]: row[1] for row in map(str.split, lines) if row[0].startswith("port")}
    return [int(received[f"port{node}"]) for node in range(len(received))]


def _processes():
    """A lab sees no processes but its own."""
    return psutil.process_iter() if IN_LAB else [psutil.Process()]


def cpu_seconds():
    """It includes the children that have ended."""
    total = 0
    for process in _processes():
        with suppress(psutil.NoSuchProcess):
            total += sum(process.cpu_times()[:4])
    return total


def _daemons():
    return [Path(f"/proc/{one.pid}") for one in _processes() if "--node" in one.cmdline()]


def _peak_bytes(process):
    return int((process / "status").read_text().split("VmHWM:")[1].split()[0]) * 1024


def measured(work):
    """`work` returns a report, and the peak memory of what it has started."""
    subprocess.run(["sync"], check=True)  # No work pays for what another left unwritten.
    for daemon in _daemons():
        (daemon / "clear_refs").write_text(_RESET_PEAK)
    before, cpu_s, began = sent_by_host(), cpu_seconds(), time.perf_counter()
    report, peak_bytes = work()
    seconds, cpu_s = time.perf_counter() - began, cpu_seconds() - cpu_s
    sent = [now - then for now, then in zip(sent_by_host(), before, strict=True)]
    return Cost(seconds, sent, cpu_s, max([peak_bytes, *map(_peak_bytes, _daemons())]), report)


def run(command, **options):
    """Returns the command's report, if it prints JSON, and its peak memory."""
    words = list(map(str, command))
    with subprocess.Popen(words, stdout=subprocess.PIPE, **options) as process:
        printed = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, words)
    return json.loads(printed) if "--json" in words else {}, usage.ru_maxrss * 1024


if __name__ == "__main__":
    for line in sys.stdin:
        command = json.loads(line)
        cost = measured(lambda command=command: run(command, stdin=subprocess.DEVNULL))
        print(json.dumps(cost), flush=True)
