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
SCALE, TURNS = 0.5, 5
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


def race(entries, timed=timed, turns=TURNS):
    """`entries` map a name to its output and its command. Returns each one's seconds."""
    runs = {name: [] for name in entries}
    for _ in range(turns):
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
    print(*(f"  {seconds['cdcnet'] / seconds[name]:.2f} times {name}" for name in peers), sep=",")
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


def in_memory(folder, options):
    """Each is given its own kind of table, and returns one. Reading the file is not timed."""
    import polars
    import pyarrow.parquet as pq

    import cdcnet

    table = pq.read_table(lineitem(folder, "parquet"))
    frame = polars.from_arrow(table)
    calls = {
        "cdcnet": lambda: cdcnet.sort(table, by=BY[1::2]),
        "polars": lambda: frame.sort(KEYS, descending=DESCENDING, maintain_order=True),
    }
    assert polars.from_arrow(calls["cdcnet"]()).equals(calls["polars"]())

    def timed_call(call):
        began, cpu = time.perf_counter(), time.process_time()
        call()
        return time.perf_counter() - began, time.process_time() - cpu

    seconds = race({name: (folder / "none", call) for name, call in calls.items()}, timed_call)
    print(f"  {seconds['cdcnet'] / seconds['polars']:.2f} times Polars' stable sort")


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
        seconds = race({name: (output, command) for name, command in commands.items()}, turns=1)
        small, large = (seconds[name] / path.stat().st_size for name, path in sources.items())
        peaks = " and ".join(f"{peak_rss(command) / 1e6:.0f}" for command in commands.values())
        print(f"  {large / small:.2f} times the time per byte; peak RSS {peaks} MB")
        remove(output)


def in_one_row_group(source):
    import pyarrow.parquet as pq

    if not (path := source.with_name("one-group.parquet")).exists():
        table = pq.read_table(source)
        pq.write_table(table, path, row_group_size=len(table))
    return path


def threads(folder, options):
    sources = {kind: lineitem(folder, kind) for kind in ("csv", "parquet")}
    for kind, source in (sources | {"one group": in_one_row_group(sources["parquet"])}).items():
        output = folder / f"out{source.suffix}"
        one, two = race(
            {
                f"{kind}, --threads {count}": (
                    output,
                    ours(source, output, "--threads", count),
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
        entries["released"] = output, [options.released, "sort", source, "-o", output]
    seconds = race(entries, turns=3 * TURNS)
    if options.released:
        print(f"  {seconds['cdcnet'] / seconds['released']:.2f} times the released")


if __name__ == "__main__":
    races = {one.__name__: one for one in (csv, parquet, in_memory, tenfold, threads, two_rows)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("races", nargs="*", help=f"Of {', '.join(races)}. Default: all.")
    parser.add_argument("--released", help="An earlier release's cdcctl, for two_rows.")
    options = parser.parse_intermixed_args()
    options.folder.mkdir(exist_ok=True)
    for name in options.races or races:
        print(name, flush=True)
        races[name](options.folder, options)
