"""Every example in the manual, as it stands there. Only sizes and addresses are replaced."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from collections import Counter
from pathlib import Path

import manual
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import stand_ins
import test_dask  # noqa: F401  It has the tests of the examples that need Dask.
import test_frameworks  # noqa: F401  It has those that need several ranks.
from manual_examples import CLAIMED, replaced, revenue_of_new_tables, with_example

from cdcnet.lab.launch import unshare_command
from cdcnet.net.hosts import read_hosts

from harness import BIN, ROOT, Daemons, cdcctl, exhaustive, require_modules, require_namespaces


def shell(script, prefix=(), **variables):
    path = f"{Path.cwd()}/stand-ins:{BIN}:{os.environ['PATH']}:/usr/sbin"
    command = [*prefix, "bash", "-eo", "pipefail", "-c", script]
    return subprocess.check_output(command, env=os.environ | variables | {"PATH": path}, text=True)


def commands(script, peers=None):
    """For a block whose lines share no state. Its `cdcctl` is forked, which is quick."""
    printed = ""
    with pytest.MonkeyPatch.context() as patch:
        if peers:
            patch.setenv("CDCNET_PEERS", str(peers))
        for line in script.replace("\\\n", "").splitlines():
            program, *words = shlex.split(line)
            printed += cdcctl(*words).out if program == "cdcctl" else shell(line)
    return printed


@pytest.fixture
def _stand_ins():
    Path("stand-ins").mkdir()
    for tool in stand_ins.TOOLS:
        command = shlex.join([sys.executable, stand_ins.__file__, tool])
        Path("stand-ins", tool).write_text(f'#!/bin/sh\nexec {command} "$@"\n')
        Path("stand-ins", tool).chmod(0o755)


@pytest.fixture
def installed_scheme(tmp_path, monkeypatch, entry_point, scheme):
    """What pip would leave for the example's package."""
    groups = tomllib.loads(entry_point)["project"]["entry-points"]
    entries = [f"{name} = {target}\n" for name, target in groups["cdcnet.schemes"].items()]
    Path("example-1.dist-info").mkdir()
    Path("example-1.dist-info/METADATA").write_text("Name: example\nVersion: 1\n")
    Path("example-1.dist-info/entry_points.txt").write_text("[cdcnet.schemes]\n" + "".join(entries))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    module = Path("all_but_one.py")
    module.write_text(scheme)
    return module


@pytest.mark.long
@pytest.mark.parametrize(("workers", "r"), [(3, 2), exhaustive(16, 7)])
@with_example("README", "make run")
def test_make_run(code, workers, r):
    """The rest of `make run` and `make test` is what has built and started this test."""
    run, test = (
        shell(f"cd {shlex.quote(str(ROOT))}; MAKEFLAGS=ns {line}").splitlines()[-1]
        for line in code.splitlines()
    )
    assert "pytest" in test
    printed = commands(
        replaced(run, (".venv/bin/", ""), ("7 --local 16", f"{r} --local {workers}"))
    )
    assert "Sorted 12,000,000 records" in printed and f"flcd, r = {r}, {workers} workers" in printed
    theory, measured = map(float, re.search(r"(\S+) in theory, (\S+) measured", printed).groups())
    assert theory <= measured < 1.1 * theory


@with_example("README", "prices.csv")
def test_the_first_commands(code):
    assert re.match("item,price\ngin,3\ntea,12\nShuffled 2 .*\nRecommended: --scheme", shell(code))
    parts = sorted(part.read_text() for part in Path("epoch-1").glob("part-*"))
    assert parts == ["item,price\ngin,3\n", "item,price\ntea,12\n"]


@pytest.mark.long
@pytest.mark.timeout(400)
@pytest.mark.parametrize(
    ("workers", "design", "gain", "rows"),
    [
        (3, "lmya --r 2", 1.5, [1, 2]),
        exhaustive(16, "flcd --r 7", 3, [1, 1, 2, 3, 2, 4, 8, *range(2, 9)]),
    ],
)
@with_example("README", "bench --paper")
def test_the_lab_and_the_papers_experiment(code, workers, design, gain, rows):
    require_namespaces()
    small = ("--paper", "--paper --size 1MB --repeats 1 --no-baselines")
    cluster = ("--workers 16", f"--workers {workers}"), ("flcd --r 7", design)
    printed = commands(replaced(code, ("multicast", "multicast --size 12MB"), small, *cluster))
    assert float(re.search(r"([\d.]+)x from coding", printed)[1]) > gain
    results = json.loads(Path("cdcnet-bench/results.json").read_text())
    assert [row["r"] for row in results["rows"]] == rows
    assert max(map(len, printed.splitlines())) <= 80
    assert len(list(Path("cdcnet-bench").glob("*.png"))) == 2


@with_example("benchmarks", "cdcctl bench")
def test_the_benchmark_command(code):
    require_namespaces()
    small = ("240MB", "1MB"), ("lab", "lab --workers 2"), ("flcd:7", "lmya:1")
    assert re.search(r"lmya +1 +0.5000", commands(replaced(code, *small)))


@with_example("commands", "_CDCCTL_COMPLETE")
def test_completion(code):
    press_tab = "COMP_WORDS=(cdcctl shu); COMP_CWORD=1; _cdcctl_completion cdcctl"
    assert shell(f"{code}{press_tab}; echo ${{COMPREPLY[@]}}") == "shuffle\n"


@with_example("commands", "# hosts.txt")
def test_the_hosts_list(code):
    Path("hosts.txt").write_text(code)
    hosts = read_hosts(Path("hosts.txt"))
    assert list(map(str, hosts.nodes[1:3])) == ["10.0.0.11:7461", "[fd00::12]:7460"]
    assert hosts.labels_of(hosts.workers).weights == (1, 1, 1, 2)


@with_example("formats", "events/")
def test_the_parquet_example(code):
    Path("events").mkdir()
    for day in (1, 2):
        pq.write_table(pa.table({"user": ["b", "a"], "ts": [day, day]}), f"events/{day}.parquet")
    commands(code)
    assert pq.read_table("sorted").to_pydict() == {"user": list("aabb"), "ts": [2, 1, 2, 1]}


@with_example("formats", "lake/")
def test_the_lake_example(code):
    for day in (1, 2):
        Path(f"lake/day={day}").mkdir(parents=True)
        pq.write_table(pa.table({"id": [0, day], "ts": [day, day]}), f"lake/day={day}/a.parquet")
    commands(code)
    assert pq.read_table("latest").to_pydict() == {
        "id": [1, 0, 2],
        "ts": [1, 2, 2],
        "day": [1, 2, 2],
    }


@with_example("reliability", "cdcctl put sales")
def test_the_dataset_example(code, four):
    Path("sales.csv").write_text("item,price\ntea,12\ngin,3\n")
    commands(code, four.peers)
    assert Path("sorted.csv").read_text() == "item,price\ngin,3\ntea,12\n"


@with_example("reliability", "cdcctl put monday")
def test_the_appending_example(code, four):
    Path("monday.csv").write_text("item,price\ntea,12")
    Path("tuesday.csv").write_text("item,price\ngin,3\n")
    commands(code + "cdcctl get days days.csv", four.peers)
    assert Path("days.csv").read_text() == "item,price\ntea,12\ngin,3\n"


@with_example("s3", "cdcctl sort")
def test_the_s3_example(code, store):
    store.put("s3://bucket/data/sales/1.csv", b"item,price\ntea,12\ngin,3\n")
    commands(code)
    assert store.get("s3://bucket/data/sorted.csv") == b"item,price\ngin,3\ntea,12\n"
    parts = sorted(store.under("s3://bucket/data/shuffled/part-").values())
    assert parts == [b"item,price\ngin,3\n", b"item,price\ntea,12\n"]


@with_example("placement", "cdcctl put")
def test_the_placement_example(code, four):
    Path("train.txt").write_text("a\nb\nc\n")
    assert "lmya, r = 2, 4 workers, hub" in commands(code, four.peers)
    assert sorted(cdcctl("get", "shuffled", "--peers", four.peers).out.split()) == ["a", "b", "c"]


@with_example("jobs", "--detach")
def test_the_example_of_a_detached_job(code, four):
    Path("train.txt").write_text("a\nb\nc\n")
    assert "Shuffled 3 records" in shell(code, CDCNET_PEERS=str(four.peers))


@with_example("keeping", "cdcctl restore")
def test_the_trash_example(code, three):
    for month in ("january", "february"):
        Path(f"{month}.csv").write_text(f"month,price\n{month},1\n")
    assert re.search(r"^sales .* replaced", commands(code), re.MULTILINE)
    assert cdcctl("get", "sales").out == Path("january.csv").read_text()


@pytest.mark.usefixtures("_stand_ins")
@with_example("deployment", "pip wheel", "build")
@with_example("deployment", "ansible-playbook", "deploy")
def test_the_steps_to_the_playbook(build, deploy):
    """long/systemd.sh runs these blocks with the real tools, against real hosts."""
    Path("inventory").touch()
    shell(replaced(build, ("venv tools", "venv --without-pip tools")) + deploy)
    assert Path("files/systemd/cdcnetd.service").exists()


@pytest.mark.usefixtures("_stand_ins")
@with_example("deployment", "cdcnet-tc apply")
def test_the_cap_example(code):
    require_namespaces()
    cdcctl("deploy-files", "files")
    link = "ip link add name eth0 type veth peer name far; ip link set dev eth0 up\n"
    printed = shell(f"{link}{code}tc qdisc", unshare_command())
    assert printed.count("rate 100Mbit") == 2


@pytest.mark.usefixtures("_stand_ins")
@with_example("deployment", "aws cloudformation")
def test_the_ec2_steps_agree_with_the_template(code):
    shutil.copytree(ROOT / "deploy", "deploy")
    shell("git init -q; git add deploy; git -c user.name=- -c user.email= commit -qm -\n" + code)
    assert Path("home/cdcnet/inventory").read_text().split() == ["master", "worker-1", "worker-2"]


@pytest.mark.usefixtures("_stand_ins")
@with_example("deployment", "bench --paper")
def test_the_ec2_benchmark(code, four):
    shutil.copy(four.folder / "cluster.pem", ".")
    printed = shell(replaced(code, ("12GB", "1MB")), CDCNET_PEERS=str(four.peers))
    assert re.search(r"flcd +2 +0.5000", printed)


@with_example("sorting", "printf", "alone")
@with_example("sorting", "cdcctl put")
def test_the_guide_to_sorting(alone, code, four):
    commands(alone)
    commands(code, four.peers)
    for name, items in (("sorted.csv", "rum gin tea"), ("by-price.csv", "gin tea rum")):
        assert [row.split(",")[1] for row in Path(name).read_text().split()[1:]] == items.split()


@with_example("joining", "import duckdb", "script")
@with_example("joining", "cdcctl partition")
def test_the_guide_to_joining_with_duckdb(script, code, four, monkeypatch, capsys):
    revenue = revenue_of_new_tables()
    monkeypatch.setenv("CDCNET_PEERS", str(four.peers))
    commands(code)
    totals = Counter()
    for node in "1234":
        monkeypatch.setattr(sys, "argv", ["join.py", node])
        exec(script, {})
        lines = capsys.readouterr().out.splitlines()
        assert lines
        for priority, some in map(str.split, lines):
            totals[priority] += int(some)
    assert totals == revenue


@with_example("api", "prices.csv")
def test_the_example_in_one_process(code):
    exec(code, {})
    assert Path("sorted.csv").read_text() == "item,price\ngin,3\ntea,12\n"


@with_example("api", "values.npy")
def test_the_api_example(code):
    printed = subprocess.check_output([sys.executable, "-c", code])
    assert printed.startswith((b"100000 0.5", b"100000 0.49"))


@with_example("api", "pandas")
def test_the_table_example(code):
    exec(code, {})
    assert sorted(pq.read_table("epoch-1.parquet")["score"].to_pylist()) == [3, 5, 9]


@with_example("training", "images.npy")
def test_the_pytorch_example(code, own_cache):
    require_modules("torch")
    exec(code, names := {})
    assert (len(names["loader"]), len(names["validation"]), names["epoch"]) == (9, 1, 2)


@pytest.mark.exhaustive
@with_example("training", "in-lab.sh")
def test_the_digits_example(code):
    """in_lab/test_training.py runs its two programs without torchrun, whose imports take long."""
    require_namespaces()
    require_modules("torch", "torchdata", "sklearn")
    Path("examples").symlink_to(ROOT / "examples")
    printed = shell(replaced(code, ("--epochs 5", "--epochs 3")))
    right = re.findall(r"epoch \d: (\d+) of 1797 digits right", printed)
    assert len(right) == 3 and int(right[-1]) > 1600 and Path("digits.pt").exists()


@with_example("training", "tokens.bin", "tokens")
@with_example("training", "cluster.epoch", "epoch")
@with_example("training", "duckdb")
def test_the_examples_of_an_epoch_and_of_reading(tokens, epoch, code, four, monkeypatch):
    monkeypatch.setenv("CDCNET_PEERS", str(four.peers))
    exec(tokens, {})
    exec(epoch, {})
    exec(code, {})
    assert sum(part.records for part in four.cluster.parts("prices")) == 2


@with_example("api", "jobs/totals.py", "job")
@with_example("api", "run totals")
def test_the_job_example(job, code):
    Path("jobs").mkdir()
    Path("jobs/totals.py").write_text(job)
    commands(code)
    assert sorted(Path("totals.tsv").read_text().splitlines()) == ["north\t3", "south\t5"]


@with_example("api", "cdcnet.schemes", "entry_point")
@with_example("api", "all_but_one.py", "scheme")
@with_example("api", "--scheme all-but-one")
def test_the_scheme_example(installed_scheme, code, tmp_path):
    with Daemons(tmp_path, 4) as daemons:
        for node in range(5):
            daemons.start(node, env={"PYTHONPATH": str(tmp_path)})
        peers = f"--peers {daemons.start_all().peers}"
        printed = shell(replaced(code, ("10MB", "2MB"), ("--local 4", peers)))
    assert re.search(r"all-but-one +3 +1/12", printed) and "0.0833 in theory" in printed
    assert "vs no-coding" in printed


@with_example("api", "cdcnet.schemes", "entry_point")
@with_example("api", "all_but_one.py", "scheme")
def test_an_installed_scheme_that_cannot_be_decoded_is_refused(installed_scheme):
    code = installed_scheme.read_text().replace(
        "return Design.from_lists", "made = Design.from_lists"
    )
    installed_scheme.write_text(code + "    made.routes[0, 1] = 0\n    return made\n")
    failure = cdcctl("sort", "--local", 4, "--scheme", "all-but-one", code=2)
    assert "all-but-one" in failure.err and "not decodable" in failure.err


@pytest.mark.parametrize("page", sorted(manual.PAGES))
def test_every_example_has_a_test(page):
    assert set(manual.examples(page)) <= CLAIMED


def test_every_link_leads_somewhere():
    for page in manual.PAGES.values():
        for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
                assert anchor in anchors, (page, anchor)
