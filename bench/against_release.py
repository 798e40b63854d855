"""The checkout against a released commit: against_release.py FOLDER [JOB...] [--commit COMMIT]

It installs the release in FOLDER. Each job then runs as a whole command, under both versions in
turns, and each figure is the checkout's median over the release's. It needs the `peers` extra.
"""

import argparse
import filecmp
import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median
from typing import NamedTuple

from meter import Cost
from tables import BIN, BY, HERE, lineitem

LAST_RELEASE = "43ffa89"
KEYS = shlex.join(BY)
FLCD = "--scheme flcd --r 7"


class Job(NamedTuple):
    lab: str  # With no flags for it, the job runs outside any lab.
    source: str  # This is a size of kv16, or a scale of lineitem.
    command: str  # IN and OUT stand for its input and its output.
    preparation: str = ""


def fan_out(network, rate, source, r=7):
    return Job(
        f"--network {network} --rate {rate}", source, f"sort IN -o OUT --scheme flcd --r {r}"
    )


def multicast(rate, source, keys=""):
    command = f"sort IN -o OUT {keys} {FLCD} --transport multicast"
    return Job(f"--network shared --rate {rate}", source, command)


SHORT = {
    "multicast": multicast("100mbit", "240MB"),
    "fanout": fan_out("switched", "20mbit", "240MB"),
    "table": multicast("10mbit", "scale 0.1", KEYS),
    "stored_shuffle": Job(
        "--workers 6 --network shared --rate 100mbit",
        "scale 0.1",
        "shuffle cdc:set -o OUT --seed 1 --transport multicast",
        preparation="put IN set --scheme flcd --r 3",
    ),
    "put": Job("--workers 6 --rate 1gbit", "240MB", "put IN set --scheme flcd --r 3"),
    "one_machine": Job("", "scale 0.1", f"sort IN -o OUT {KEYS}"),
}
LONG = {
    "large_multicast": multicast("100mbit", "1200MB"),
    "large_table": multicast("10mbit", "scale 0.5", KEYS),
    "spilling": Job("", "scale 5.0", f"sort IN -o OUT {KEYS} --memory 512MB"),
    "large_fanout": fan_out("switched", "100mbit", "1200MB"),
    "fanout_1mbit": fan_out("switched", "1mbit", "24MB"),
    "fanout_1gbit": fan_out("switched", "1gbit", "1200MB"),
    **{
        f"uplink_{rate}_r{r}": fan_out("uplink", rate, "120MB", r)
        for rate in ("2mbit", "5mbit", "20mbit")
        for r in (7, 8)
    },
}
JOBS = SHORT | LONG


def install(commit, folder):
    """Returns the release's cdcctl."""
    home = folder / commit
    cdcctl = home / ".venv/bin/cdcctl"
    if not cdcctl.exists():
        shutil.rmtree(home, ignore_errors=True)
        home.mkdir()
        archive = subprocess.check_output(["git", "-C", HERE.parent, "archive", commit])
        subprocess.run(["tar", "-x", "-C", home], input=archive, check=True)
        subprocess.run([sys.executable, "-m", "venv", home / ".venv"], check=True)
        subprocess.run([cdcctl.with_name("pip"), "install", "--quiet", home], check=True)
    return cdcctl


def source_file(source, folder):
    if source.startswith("scale "):
        return lineitem(folder, "csv", float(source.removeprefix("scale ")))
    path = folder / f"{source}.kv16"
    if not path.exists():
        subprocess.run([BIN / "cdcctl", "gen", path, "--size", source], check=True)
    return path


@contextmanager
def ready_to_run(job, cdcctl, source, folder):
    """Yields a function that runs the job once. The lab stays up, and idles between the runs."""
    files = {"IN": f"in{source.suffix}", "OUT": f"out{source.suffix}"}
    os.link(source, folder / files["IN"])  # The lab shares only its own folder.
    lab = [cdcctl, "lab", *shlex.split(job.lab), "--"] if job.lab else []
    with subprocess.Popen(
        [*lab, sys.executable, HERE / "meter.py"],
        cwd=folder,
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": ""},  # An installed release is compiled too.
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as meter:

        def run(command=job.command):
            (folder / files["OUT"]).unlink(missing_ok=True)
            words = [str(cdcctl), *(files.get(word, word) for word in shlex.split(command))]
            print(json.dumps(words), file=meter.stdin, flush=True)
            return Cost(*json.loads(meter.stdout.readline() or sys.exit(f"{command} failed")))

        run("--version")  # It answers once the lab is up.
        if job.preparation:
            run(job.preparation)
        yield run


def compare(job, ours, theirs, folder, turns):
    """Returns the costs of each version's runs. Both must write the same output."""
    source = source_file(job.source, folder)
    with ExitStack() as stack:
        homes = [Path(stack.enter_context(tempfile.TemporaryDirectory(dir=folder))) for _ in "ab"]
        runners = [
            stack.enter_context(ready_to_run(job, cdcctl, source, home))
            for cdcctl, home in zip((ours, theirs), homes, strict=True)
        ]
        costs = [[run() for run in runners] for _ in range(turns)]
        outputs = [home / f"out{source.suffix}" for home in homes]
        if "OUT" in job.command and not filecmp.cmp(*outputs, shallow=False):
            sys.exit(f"the two versions wrote different outputs for: {job.command}")
    return zip(*costs, strict=True)


COLUMNS = {  # Each has its heading, and the unit in which it is shown.
    "seconds": ("time, s", 1),
    "cpu_s": ("CPU, s", 1),
    "sent": ("sent, MB", 1e6),
    "peak_bytes": ("peak memory, MB", 1e6),
}


def cell(field, ours, theirs):
    unit = COLUMNS[field][1]
    new, old = (median(getattr(cost, field) for cost in costs) / unit for costs in (ours, theirs))
    return f"{new / old:.2f} = {new:.1f} / {old:.1f}" if old else ""


def show(name, cells):
    print(f"{name:18}", *(f"{text:24}" for text in cells), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "jobs", nargs="*", help=f"Default: {', '.join(SHORT)}. Also {', '.join(LONG)}, or all."
    )
    parser.add_argument("--commit", default=LAST_RELEASE, help=f"Default: {LAST_RELEASE}.")
    parser.add_argument("--turns", type=int, default=3, help="Default: 3.")
    options = parser.parse_intermixed_args()
    names = JOBS if options.jobs == ["all"] else options.jobs or SHORT
    if unknown := [name for name in names if name not in JOBS]:
        parser.error(f"there is no job {unknown[0]!r}; see --help")
    options.folder.mkdir(exist_ok=True)
    folder = options.folder.resolve()
    released = install(options.commit, folder)
    show(f"over {options.commit}", [heading for heading, _ in COLUMNS.values()])
    for name in names:
        ours, theirs = compare(JOBS[name], BIN / "cdcctl", released, folder, options.turns)
        show(name, [cell(field, ours, theirs) for field in COLUMNS])
