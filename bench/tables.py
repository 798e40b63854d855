"""TPC-H's lineitem, file to file: tables.py FOLDER [RACE...] [--released CDCCTL]

Whole commands run in turns, and each figure is the median. It needs the `peers` extra.
"""

import argparse
import resource
import shutil
import statistics
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

BIN, HERE = Path(sys.executable).parent, Path(__file__).parent
SCALE, TURNS = 0.5, 3
KEYS, DESCENDING = ["l_shipdate", "l_extendedprice"], [False, True]
BY = ["--by", "l_shipdate", "--by", "l_extendedprice:number:desc"]


def lineitem(folder, kind, scale=SCALE):
    path = folder / f"scale-{scale}" / f"lineitem.{kind}"
    if not path.exists():
        tables = ["--tables", "lineitem", "--output-dir", path.parent]
        subprocess.run([BIN / "tpchgen-cli", kind, "-s", str(scale), *tables], check=True)
    return path


def ours(source, output, *flags):
    return [BIN / "cdcctl", "sort", source, *BY, "-o", output, *flags]


def peer(name, source, output, *flags):
    return [sys.executable, HERE / f"{name}_sort.py", source, output, *flags]


def remove(path):
    shutil.rmtree(path) if Path(path).is_dir() else Path(path).unlink(missing_ok=True)


def cpu_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def timed(command):
    subprocess.run(["sync"], check=True)  # no command pays for what another left unwritten
    began, cpu = time.perf_counter(), cpu_seconds()
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - began, cpu_seconds() - cpu


def race(entries):
    """`entries` map a name to its output and its command. Returns each one's seconds."""
    runs = {name: [] for name in entries}
    for _ in range(TURNS):
        for name, (output, command) in entries.items():
            remove(output)
            runs[name].append(timed(command))
    medians = {}
    for name, pairs in runs.items():
        medians[name], cpu = map(statistics.median, zip(*pairs, strict=True))
        print(f"  {name:22} {medians[name]:6.2f} s, {cpu:6.2f} s of CPU", flush=True)
    return medians


def against_peers(folder, kind, output):
    """Returns the path of Polars' stable sort."""
    source, theirs = lineitem(folder, kind), folder / f"peer.{kind}"
    peers = {name: (theirs, peer(name, source, theirs)) for name in ("duckdb", "polars")}
    seconds = race({"cdcnet": (output, ours(source, output))} | peers)
    print(f"  {seconds.pop('cdcnet') / min(seconds.values()):.2f} times the faster peer")
    subprocess.run(peer("polars", source, theirs, "--stable"), check=True)
    return theirs


def csv(folder, options):
    import polars

    stable = against_peers(folder, "csv", folder / "out.csv")
    assert polars.read_csv(folder / "out.csv").equals(polars.read_csv(stable))
    print("  in the order of Polars' stable sort")


def parquet(folder, options):
    import duckdb
    import pandas
    import polars

    output = f"{folder}/out/"
    stable = against_peers(folder, "parquet", output)
    expected = polars.read_parquet(stable)
    assert polars.read_parquet(f"{output}*.parquet").equals(expected)
    assert duckdb.read_parquet(f"{output}*.parquet").pl().equals(expected)
    frames = (pandas.read_parquet(path, dtype_backend="pyarrow") for path in (output, stable))
    assert all(polars.from_pandas(frame).equals(expected) for frame in frames)
    print("  DuckDB, Polars and pandas read it as the input, sorted")


def peak_rss(command):
    """Of the largest of its processes."""
    process, peak = (
        subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL),
        0,
    )
    while process.poll() is None:
        with suppress(psutil.Error, OSError, IndexError):
            parent = psutil.Process(process.pid)
            for one in [parent, *parent.children(recursive=True)]:
                status = Path(f"/proc/{one.pid}/status").read_text()
                peak = max(peak, int(status.split("VmHWM:")[1].split()[0]) * 1024)
        time.sleep(0.05)
    assert process.returncode == 0
    return peak


def tenfold(folder, options):
    for kind, output in (("csv", f"{folder}/out.csv"), ("parquet", f"{folder}/out/")):
        sources = {f"{kind}, {times}x": lineitem(folder, kind, SCALE * times) for times in (1, 10)}
        commands = {name: ours(path, output, "--memory", "512MB") for name, path in sources.items()}
        seconds = race({name: (output, command) for name, command in commands.items()})
        small, large = (seconds[name] / path.stat().st_size for name, path in sources.items())
        peaks = " and ".join(f"{peak_rss(command) / 1e6:.0f}" for command in commands.values())
        print(f"  {large / small:.2f} times the time per byte; peak RSS {peaks} MB")
        remove(output)


def threads(folder, options):
    for kind in ("csv", "parquet"):
        source, output = lineitem(folder, kind), folder / f"out.{kind}"
        one, two = race(
            {
                f"{kind}, --threads {count}": (
                    output,
                    ours(source, output, "--local", "1", "--threads", count),
                )
                for count in "12"
            }
        ).values()
        print(f"  {one / two:.2f} times as fast")


def two_rows(folder, options):
    source, output = folder / "two.csv", folder / "out.csv"
    source.write_text("k,v\nb,2\na,1\n")
    entries = {"cdcnet": (output, [BIN / "cdcctl", "sort", source, "-o", output])}
    if options.released:
        command = [options.released, "sort", source, "-o", output, "--local", "1"]
        entries["released, --local 1"] = output, command
    race(entries)


if __name__ == "__main__":
    races = {one.__name__: one for one in (csv, parquet, tenfold, threads, two_rows)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("races", nargs="*", help=f"Of {', '.join(races)}. Default: all.")
    parser.add_argument("--released", help="An earlier release's cdcctl, for two_rows.")
    options = parser.parse_args()
    options.folder.mkdir(exist_ok=True)
    for name in options.races or races:
        print(name, flush=True)
        races[name](options.folder, options)
