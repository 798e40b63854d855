"""Every byte and every second, from a client and back: door_to_door.py FOLDER [RACE...] [--scale S]

Each race starts a lab of 16 workers with no shared folder. Bytes are the kernel's, of all hosts, in
units of Z: the size of TPC-H's lineitem under `zstd -1`. It needs the `peers` extra, and the
commands zstd, udp-sender and udp-receiver.
"""

import argparse
import filecmp
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack
from pathlib import Path

from meter import measured, run, sent_by_host
from tables import BIN, BY, lineitem

WORKERS, TURNS = 16, 3
CODED = ["--scheme", "flcd", "--r", "7"]
MULTICAST = [*CODED, "--transport", "multicast"]
UNCODED = ["--scheme", "uncoded"]
VICTIM = 5


def cdcctl(*words):
    return measured(lambda: run([BIN / "cdcctl", *words, "--json"]))


def on_host(node, *command):
    return ["ip", "netns", "exec", f"node{node}", *map(str, command)]


class Races:
    """These run inside the lab."""

    def __init__(self, source):
        self.source = source
        # It is not read into memory, as each command's peak would start from that of this process.
        with tempfile.TemporaryFile(dir=".") as compressed:
            subprocess.run(["zstd", "-1", "-c", source], stdout=compressed, check=True)
            self.z = os.fstat(compressed.fileno()).st_size

    def show(self, name, cost):
        line = f"  {name:26} {cost.seconds:6.2f} s, {cost.cpu_s:5.1f} s of CPU"
        line += f", {cost.sent / self.z:5.2f} Z"
        if counted := cost.report.get("network_bytes"):
            steps = ", ".join(f"{step} {size / self.z:.2f}" for step, size in counted.items())
            line += f"; reported {steps} ({counted['total'] / cost.sent - 1:+.0%})"
        print(line, *cost.report.get("notes", []), sep="\n    ", flush=True)
        return cost

    def in_turns(self, entries):
        """Returns the median of each."""
        runs = {name: [] for name in entries}
        for _ in range(TURNS):
            for name, entry in entries.items():
                runs[name].append(entry())
        middles = {name: sorted(costs)[len(costs) // 2] for name, costs in runs.items()}
        return [self.show(name, cost) for name, cost in middles.items()]

    def require_exact(self, name):
        subprocess.run([BIN / "cdcctl", "get", name, "got.csv"], check=True)
        assert filecmp.cmp("got.csv", self.source, shallow=False)

    def udpcast(self, *flags):
        """The receivers only store what comes, as ours do, and are waiting before it starts."""
        common = ["--interface", "eth0", "--mcast-rdv-address", "239.1.1.1", "--nokbd"]
        quiet = {"stderr": subprocess.DEVNULL, "stdin": subprocess.DEVNULL}
        with ExitStack() as stack:
            for node in range(1, WORKERS + 1):
                command = on_host(
                    node, "udp-receiver", *common, "--nosync", "--file", f"cast-{node}"
                )
                stack.enter_context(subprocess.Popen(command, **quiet))
            time.sleep(1)
            sender = ["udp-sender", *common, *flags, "--min-receivers", str(WORKERS)]
            sender += ["--pipe", "zstd -1", "--file", self.source]
            cost = measured(lambda: run(sender, **quiet))
        assert os.path.getsize(f"cast-{WORKERS}") > 0.99 * self.z
        return cost

    def put(self):
        # Left to itself, udpcast overflows the queue of a slow link.
        ceiling = [
            "--max-bitrate",
            str(int(os.environ["CDCNET_LAB_RATE"].removesuffix("bit")) * 99 // 100),
        ]
        ours, *theirs = self.in_turns(
            {
                "put": lambda: cdcctl("put", self.source, "a", *MULTICAST),
                "udpcast --full-duplex": lambda: self.udpcast("--full-duplex"),
                "the same, at a ceiling": lambda: self.udpcast("--full-duplex", *ceiling),
            }
        )
        print(f"  {ours.seconds / min(one.seconds for one in theirs):.2f} times udpcast's time")
        self.require_exact("a")

    def put_once(self):
        self.show("put", cdcctl("put", self.source, "a", *MULTICAST))
        self.require_exact("a")

    def deaf(self):
        rule = "add table ip deaf; add chain ip deaf in { type filter hook input priority 0; }; "
        rule += "add rule ip deaf in ip daddr 239.0.0.0/8 drop"
        subprocess.run(on_host(VICTIM, "nft", rule), check=True)
        self.put_once()

    def slow(self):
        """One holder takes multicast at 1mbit, and the rest of its traffic at the full rate."""
        script = """ip link add name slow type ifb; ip link set dev slow up
            tc qdisc add dev slow root tbf rate 1mbit burst 64000 latency 100ms
            tc qdisc add dev eth0 ingress
            tc filter add dev eth0 ingress protocol ip u32 match ip dst 239.0.0.0/8 \
                action mirred egress redirect dev slow"""
        subprocess.run(on_host(VICTIM, "sh", "-ec", script), check=True)
        self.put_once()

    def killed(self):
        status = json.loads(subprocess.check_output([BIN / "cdcctl", "status", "--json"]))
        start = sent_by_host()[0]

        def kill_halfway():
            while sent_by_host()[0] - start < self.z / 2:
                time.sleep(0.02)
            os.kill(status["nodes"][VICTIM]["pid"], signal.SIGKILL)

        threading.Thread(target=kill_halfway, daemon=True).start()
        self.put_once()

    def shuffle(self):
        self.show("put", cdcctl("put", self.source, "a", *MULTICAST))
        shuffle = ["shuffle", "cdc:a", "-o", "cdc:b", "--seed", 1]
        self.in_turns(
            {
                "shuffle": lambda: cdcctl(*shuffle),
                "shuffle --copies 1": lambda: cdcctl(*shuffle, "--copies", 1),
            }
        )

    def sort(self):
        sort = ["sort", self.source, *BY, "-o"]
        coded, uncoded = self.in_turns(
            {
                "flcd": lambda: cdcctl(*sort, "coded.csv", *MULTICAST),
                "uncoded": lambda: cdcctl(*sort, "uncoded.csv", *UNCODED),
            }
        )
        assert filecmp.cmp("coded.csv", "uncoded.csv", shallow=False)
        print(f"  {uncoded.seconds / coded.seconds:.2f} times as fast")

    def epochs(self):
        def put_and_shuffle(flags):
            cdcctl("put", self.source, "a", *flags)
            for seed in range(10):
                cdcctl("shuffle", "cdc:a", "-o", "cdc:b", "--seed", seed, "--copies", 1)
            return {}, 0

        coded = self.show("flcd", measured(lambda: put_and_shuffle(MULTICAST)))
        uncoded = self.show("uncoded", measured(lambda: put_and_shuffle(UNCODED)))
        fewer, faster = uncoded.sent / coded.sent, uncoded.seconds / coded.seconds
        print(f"  {fewer:.2f} times fewer bytes, and {faster:.2f} times as fast")

    def from_workers(self):
        """The lab's workers share this folder, so each gets a file of its own through a mount."""
        header, *rows = self.source.read_bytes().splitlines(keepends=True)
        own_z, status = (
            [],
            json.loads(subprocess.check_output([BIN / "cdcctl", "status", "--json"])),
        )
        Path("logs").mkdir()
        for node in range(1, WORKERS + 1):
            Path(f"logs-{node}").mkdir()
            own = rows[len(rows) * (node - 1) // WORKERS : len(rows) * node // WORKERS]
            Path(f"logs-{node}/own.csv").write_bytes(header + b"".join(own))
            own_z.append(len(subprocess.check_output(["zstd", "-1", "-c", f"logs-{node}/own.csv"])))
            mounts = f"--mount=/proc/{status['nodes'][node]['pid']}/ns/mnt"
            bind = ["mount", "--bind", Path(f"logs-{node}").resolve(), Path("logs").resolve()]
            subprocess.run(["nsenter", mounts, *bind], check=True)
        cost = cdcctl("put", "logs/*.csv", "a", "--from-workers", *CODED, "--transport", "hub")
        self.show("put --from-workers", cost)
        most = max(sent / z for sent, z in zip(cost.by_host[1:], own_z, strict=True))
        print(f"  the busiest uplink carried {most:.2f} times its own data, compressed")
        self.require_exact("a")

    def wifi(self):
        """The input is a shared file, so that the plans differ only in their shuffle."""
        subprocess.run([BIN / "cdcctl", "gen", "in.kv16", "--size", "40MB"], check=True)
        sort = ["sort", "in.kv16", "-o", "out.kv16"]
        first = self.show("auto, with its probes", cdcctl(*sort, "--scheme", "auto"))
        plans = {
            "auto": ["--scheme", "auto"],
            "uncoded": UNCODED,
            "r = 8, fanout": ["--r", 8],
            "r = 8, no coding": ["--r", 8, "--no-coding"],
            "r = 8, multicast": ["--r", 8, "--transport", "multicast"],
        }
        auto, *others = self.in_turns(
            {name: lambda flags=flags: cdcctl(*sort, *flags) for name, flags in plans.items()}
        )
        best_s = min(one.seconds for one in others)
        print(
            f"  {auto.seconds / best_s:.2f} times the best; {first.seconds / best_s:.2f} at first"
        )

    def memory(self):
        put = self.show("put", cdcctl("put", self.source, "a", *MULTICAST))
        shuffle = self.show("shuffle", cdcctl("shuffle", "cdc:a", "-o", "cdc:b", "--seed", 1))
        print(f"  peak RSS: {put.peak_bytes / 1e6:.0f} MB, and {shuffle.peak_bytes / 1e6:.0f} MB")


def shared(rate, *flags):
    return ["--network", "shared", "--rate", rate, "--no-share", *flags]


LABS = {  # Each race has its method, and the lab's flags.
    "put_10mbit": (Races.put, shared("10mbit")),
    "put_100mbit": (Races.put, shared("100mbit")),
    "loss": (Races.put_once, shared("100mbit", "--loss", "1%")),
    "killed": (Races.killed, shared("100mbit")),
    "deaf": (Races.deaf, shared("100mbit")),
    "slow": (Races.slow, shared("100mbit")),
    "shuffle": (Races.shuffle, shared("100mbit")),
    "sort": (Races.sort, shared("10mbit")),
    "epochs": (Races.epochs, shared("10mbit")),
    "from_workers": (
        Races.from_workers,
        ["--network", "uplink", "--rate", "2mbit", "--hub-rate", "1gbit"],
    ),
    "wifi": (Races.wifi, ["--network", "shared", "--rate", "100mbit", "--multicast-rate", "6mbit"]),
    "memory": (Races.memory, shared("100mbit", "--memory", "64MB")),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("races", nargs="*", help=f"Of {', '.join(LABS)}. Default: all.")
    parser.add_argument("--scale", type=float, default=0.1, help="TPC-H's. Default: 0.1, or 75 MB.")
    options = parser.parse_intermixed_args()
    options.folder.mkdir(exist_ok=True)
    source = lineitem(options.folder.resolve(), "csv", options.scale)
    for name in options.races or LABS:
        race, flags = LABS[name]
        if "CDCNET_LAB_NETWORK" in os.environ:
            race(Races(source))
            continue
        print(name, flush=True)
        inside = [sys.executable, Path(__file__).resolve(), options.folder.resolve(), name]
        with tempfile.TemporaryDirectory(dir=options.folder) as folder:
            lab = [BIN / "cdcctl", "lab", "--workers", str(WORKERS), *flags, "--"]
            subprocess.run([*lab, *inside, f"--scale={options.scale}"], cwd=folder, check=True)
