"""The lab's hosts and their faults, from a process inside the lab."""

import os
import signal
import subprocess
from pathlib import Path

import psutil

from forked import Forked
from harness import eventually, is_whole

CUT = """table ip cut {{
    chain in {{ type filter hook input priority 0; {} drop; }}
    chain out {{ type filter hook output priority 0; {} drop; }}
}}"""


def on_host(node, *command, **options):
    return subprocess.run(["ip", "netns", "exec", f"node{node}", *command], check=True, **options)


def sent_bytes():
    """By all the hosts, as the kernel has counted them."""
    rows = (
        line.replace(":", " ").split() for line in Path("/proc/1/net/dev").read_text().splitlines()
    )
    return sum(int(row[1]) for row in rows if row[0].startswith("port"))


class Faults:
    def __init__(self, cluster):
        self.cluster = cluster
        self.undo = []
        self.commands = {}  # with which the lab first started each node that has been killed
        self.heal()

    def kill(self, node):
        if node not in self.commands:
            words = psutil.Process(self.pids[node]).cmdline()
            flags = words[words.index("--peers") :]
            self.commands[node] = ["cdcnetd", *(f for f in flags if f != "--until-stdin-closes")]
        os.kill(self.pids[node], signal.SIGKILL)
        self.undo.append(lambda: Forked(self.commands[node], lab_host=node))

    def freeze(self, node):
        os.kill(self.pids[node], signal.SIGSTOP)
        self.undo.append(lambda: os.kill(self.pids[node], signal.SIGCONT))

    def partition(self, node, matching=("", "")):
        on_host(node, "nft", "-f", "-", input=CUT.format(*matching), text=True)
        self.undo.append(lambda: on_host(node, "nft", "delete table ip cut"))

    def heal(self):
        while self.undo:
            self.undo.pop()()
        eventually(lambda: is_whole(self.cluster), 90)
        self.pids = [node.pid for node in self.cluster.status()]
