"""Faults for the lab's hosts, from a process inside the lab."""

import os
import signal
import subprocess

import psutil

from harness import eventually, is_whole

CUT = """table ip cut {{
    chain in {{ type filter hook input priority 0; {} drop; }}
    chain out {{ type filter hook output priority 0; {} drop; }}
}}"""


def on_host(node, *command, **options):
    return subprocess.run(["ip", "netns", "exec", f"node{node}", *command], check=True, **options)


class Faults:
    def __init__(self, cluster):
        self.cluster = cluster
        self.undo = []
        self.heal()

    def kill(self, node):
        process = psutil.Process(self.pids[node])
        command = [word for word in process.cmdline() if word != "--until-stdin-closes"]
        process.kill()
        # setsid leaves the new daemon to the lab's first process, which ends it with the lab.
        self.undo.append(
            lambda: on_host(
                node,
                "setsid",
                "--fork",
                *command,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
        )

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
