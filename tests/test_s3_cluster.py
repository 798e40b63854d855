"""S3 on a cluster whose workers share a prefix, with keys of their own."""

import gzip
import io
import random
import signal
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from test_s3 import MIB, in_order, parts_of, some_lines

import cdcnet

import seaweed
import stopping
from harness import Daemons, cdcctl, eventually, exhaustive, get, is_whole, once_at
from seaweed import DROP, Refusal

WORKERS = 3
WIDE = "x" * 1000  # Few records then make an object that is large enough to be split.
ROWS = 13_000


@pytest.fixture(scope="module")
def sharing_daemons(seaweed_server, tmp_path_factory):
    folder, shares = tmp_path_factory.mktemp("s3"), ("--share", seaweed_server.url("shared"))
    with Daemons(folder, WORKERS, *shares, imports=stopping.IMPORTS) as daemons:
        yield daemons


def start_as_workers(daemons, store):
    with pytest.MonkeyPatch.context() as patch:
        for name, value in seaweed.settings(store.proxy.endpoint, "worker").items():
            patch.setenv(name, value)
        return daemons.start_all()


@pytest.fixture
def daemons(store, sharing_daemons):
    yield start_as_workers(sharing_daemons, store)
    store.proxy.reset()
    eventually(sharing_daemons.scratch_is_empty)


@pytest.fixture
def cluster(daemons):
    return daemons.cluster


@pytest.fixture
def at(store):
    return store.new_prefix()


@pytest.fixture(scope="module")
def lines():
    return some_lines(18 * 1024, width=1024)


@pytest.fixture(scope="module")
def large(seaweed_server, lines):
    return seaweed_server.put(f"{seaweed_server.new_prefix()}in.txt", b"".join(lines))


def sender_of(request, daemons):
    for node, process in daemons.processes.items():
        if any(
            one.laddr.port == request.port
            for one in psutil.Process(process.pid).net_connections("tcp")
        ):
            return node
    return None


def saved(write):
    write(file := io.BytesIO())
    return file.getvalue()


def assert_fetched_once(store, report, size):
    assert f"fetched by {WORKERS} workers" in report.read_as
    assert size <= store.proxy.read_bytes() < 1.05 * size
    assert store.proxy.bytes_of("client") < 0.001 * size


def test_all_workers_read_one_object_and_write_one(store, daemons, at, lines, large):
    senders = {"read": set(), "part": set()}

    def note_sender(request):
        if request.action == "read" or request.sent_bytes > MIB:
            senders[request.action].add(sender_of(request, daemons))

    store.proxy.fault = note_sender
    report = daemons.cluster.sort(large, f"{at}out.txt", scheme="flcd", r=2)
    assert store.get(f"{at}out.txt") == in_order(lines)
    assert senders == {"read": {1, 2, 3}, "part": {1, 2, 3}}
    assert_fetched_once(store, report, len(in_order(lines)))
    assert report.network_bytes.output >= len(in_order(lines))


def test_workers_partition_some_columns_of_an_object(store, cluster, at):
    rows = [f"{n % 97},{WIDE},{n}\n" for n in range(ROWS)]
    Path("a.csv").write_text("key,wide,n\n" + "".join(rows))
    source = store.put(f"{at}a.csv", Path("a.csv").read_bytes())
    flags = {"by": "key", "parts": 30, "columns": "n,key"}
    cdcnet.partition("a.csv", "local/", **flags)
    expected = [path.read_bytes() for path in sorted(Path("local").glob("part-*"))]
    assert b"n,key\n" in expected and sum(part.count(b"\n") - 1 for part in expected) == ROWS
    report = cluster.partition(source, f"{at}out/", **flags)
    assert f"fetched by {WORKERS} workers" in report.read_as
    cluster.partition(source, "cdc:parts", **flags)
    cluster.get("parts", f"{at}got/")
    for prefix in ("out", "got"):
        assert list(store.under(f"{at}{prefix}/part-").values()) == expected


@pytest.mark.parametrize("extension", ["csv", "jsonl", "npy", exhaustive("bin")])
def test_each_format_is_split(store, cluster, at, extension):
    numbers = np.random.default_rng(2).permutation(ROWS)
    filling = np.random.default_rng(3).integers(0, 256, (ROWS, 1000), np.uint8)
    # Most lines of the CSV start inside quotes.
    row = '%d,"' + "a, b\r\n" * 3 + WIDE + '"\r\n'

    def text(pattern):
        return lambda order: "".join(pattern % n for n in order).encode()

    def array(order):
        return np.hstack([np.array(order, ">u4")[:, None].view(np.uint8), filling[order]])

    cases = {
        "csv": (lambda order: b"\xef\xbb\xbfn,text\r\n" + text(row)(order), {"by": "n:number"}),
        "jsonl": (text('{"n": %d, "x": "' + WIDE + '"}\n'), {"by": "n"}),
        "npy": (lambda order: saved(lambda file: np.save(file, array(order))), {}),
        "bin": (lambda order: array(order).tobytes(), {"format": "fixed:1004:0:4"}),
    }
    make, options = cases[extension]
    source = store.put(f"{at}in.{extension}", data := make(numbers))
    store.proxy.reset()
    report = cluster.sort(source, f"{at}out.{extension}", **options)
    assert store.get(f"{at}out.{extension}") == make(np.arange(ROWS))
    assert_fetched_once(store, report, len(data))


def test_parquet_is_split_between_its_row_groups(store, cluster, at):
    generator = random.Random(4)
    frame = pd.DataFrame(
        {
            "n": generator.sample(range(ROWS), ROWS),
            "kind": pd.Categorical(generator.choices("abc", k=ROWS)),
            "data": [generator.randbytes(1000) for _ in range(ROWS)],
        }
    )
    data = saved(lambda file: frame.to_parquet(file, row_group_size=900))
    report = cluster.sort(store.put(f"{at}in.parquet", data), f"{at}out.parquet", by="n")
    found = pd.read_parquet(io.BytesIO(store.get(f"{at}out.parquet")))
    pd.testing.assert_frame_equal(found, frame.sort_values("n", ignore_index=True))
    assert_fetched_once(store, report, len(data))

    # Each split would start this index again, so one worker takes the whole object.
    frame.index = pd.RangeIndex(5, 5 + ROWS)
    data = saved(lambda file: frame.to_parquet(file, row_group_size=900))
    report = cluster.sort(store.put(f"{at}in.parquet", data), f"{at}out/", by="n", parts=2)
    assert "fetched by 1 worker" in report.read_as
    _, *parts = store.under(f"{at}out/").values()
    found = pa.concat_tables(pq.read_table(io.BytesIO(part)) for part in parts).to_pandas()
    pd.testing.assert_frame_equal(found, frame.sort_values("n"))


def test_splits_settle_a_column_as_its_file_would(store, cluster, at):
    # Only the last row shows that the day comes first.
    days = [(1 + n % 12, 1 + n // 12 % 12) for n in range(ROWS)] + [(25, 1)]

    def table(days):
        return "".join(["day,x\n", *(f"{d:02}/{m:02}/2020,{WIDE}\n" for d, m in days)]).encode()

    source = store.put(f"{at}in.csv", table(days))
    report = cluster.sort(source, f"{at}out.csv", by="day:date")
    assert store.get(f"{at}out.csv") == table(sorted(days, key=lambda day: day[::-1]))
    assert_fetched_once(store, report, len(table(days)))

    store.put(source, table(days[:-1]))
    with pytest.raises(cdcnet.InputError, match=r"in\.csv, line 3: .*--date-order"):
        cluster.sort(source, by="day:date")
    with pytest.raises(cdcnet.InputError, match="no column 'dai'"):
        cluster.sort(source, by="dai")
    store.put(source, table(days) + b"1,2,3\n")
    with pytest.raises(cdcnet.InputError, match=f"in.csv, line {ROWS + 3}: the row has more"):
        cluster.sort(source, by="day:date")


def test_a_cut_inside_quotes_loses_no_row(store, cluster, at):
    # Each cell holds lines that look like rows, so the splits are cut in the wrong places.
    rows = [f'{n},"' + f"1,{WIDE}\n" * 100 + '2,end"\n' for n in range(130)]
    source = store.put(f"{at}in.csv", "".join(["n,text\n", *reversed(rows)]).encode())
    report = cluster.sort(source, f"{at}out.csv", by="n:number")
    assert store.get(f"{at}out.csv").decode() == "".join(["n,text\n", *rows])
    assert any("one worker fetched all the input again" in note for note in report.notes)


def test_a_record_that_fails_in_the_map_is_named_by_its_line(store, cluster, at):
    source = store.put(f"{at}in.jsonl", b'{"n": 1}\n{"n":\n2}\n')
    with pytest.raises(cdcnet.InputError, match=r"in\.jsonl, line 2"):
        cluster.sort(source)


@pytest.mark.parametrize("count", [200, exhaustive(1100)])
def test_many_objects_of_any_name(store, cluster, at, count):
    lines = some_lines(count)
    names = [f"{n // 100}/ü {n}+%25..txt" + ".gz" * (n % 2) for n in range(count)]
    packed = [gzip.compress(line) if n % 2 else line for n, line in enumerate(lines)]
    others = {"0/": b"", "empty.txt": b"", "_SUCCESS": b""}
    objects = dict(zip(names, packed, strict=True)) | others
    store.put_all({f"{at}in/{name}": data for name, data in objects.items()})
    report = cluster.sort(f"{at}in/", f"{at}out.txt.gz")
    assert gzip.decompress(store.get(f"{at}out.txt.gz")) == in_order(lines)
    assert f"{count + 1:,} objects fetched by {WORKERS} workers" in report.read_as
    assert not any(one.action == "read" for one in store.proxy.requests if one.user == "client")


def test_small_parts_become_one_object_or_a_prefix(store, cluster, at, lines):
    for count in (0, 2, 6 * 1024):
        source = store.put(f"{at}in.txt", b"".join(lines[:count]))
        store.proxy.reset()
        cluster.sort(source, source)
        assert store.get(source) == in_order(lines[:count])
        sizes = {
            int(one.target.rpartition("partNumber=")[2].partition("&")[0]): one.sent_bytes
            for one in store.proxy.requests
            if one.action == "part"
        }
        assert all(sizes[number] >= 5 * MIB for number in range(1, len(sizes)))
    source = store.put(f"{at}in.txt", b"".join(lines[:50]))
    cluster.shuffle(source, f"{at}out/", seed=1)
    assert len(store.under(f"{at}out/")) == 1 + WORKERS
    cluster.sort(f"{at}out/", f"{at}out/", parts=5)
    assert len(store.under(f"{at}out/")) == 1 + 5
    assert parts_of(store.under(f"{at}out/")) == in_order(lines[:50])
    cluster.run("wordcount", store.put(f"{at}words.txt", b"b a b\n"), f"{at}counts.txt")
    assert sorted(store.get(f"{at}counts.txt").splitlines()) == [b"a\t1", b"b\t2"]


def test_put_fetches_each_byte_once_and_get_passes_no_client(store, daemons, at, lines, large):
    data, peers = b"".join(lines), ("--peers", daemons.peers)
    job = daemons.cluster.put(large, "fetched", scheme="flcd", r=2, detach=True)
    assert job.wait().copies == 2
    assert len(data) <= store.proxy.read_bytes() < 1.05 * len(data)
    assert get(daemons.cluster, "fetched") == data
    cdcctl("get", "fetched", f"{at}back.txt", *peers)
    assert store.get(f"{at}back.txt") == data
    cdcctl("get", "fetched", f"{at}part/", "--part", 1, *peers)
    assert (
        parts_of(store.under(f"{at}part/")) == cdcctl("get", "fetched", "--part", 1, *peers).stdout
    )
    assert store.proxy.bytes_of("client") < 0.001 * len(data)


def test_what_is_not_shared_goes_through_the_client(store, daemons, cluster):
    at = store.new_prefix("shared2")
    source = store.put(f"{at}in.txt", b"b\na\n")
    report = cluster.sort(source, f"{at}out.txt")
    assert store.get(f"{at}out.txt") == b"a\nb\n"
    assert [note.partition(":")[0] for note in report.notes if "--share" in note] == [
        "the input went through this client",
        "the output went through this client",
    ]
    cluster.put(source, "unshared", detach=True).wait()
    cluster.get("unshared", f"{at}back.txt")
    assert store.get(f"{at}back.txt") == b"b\na\n"
    with pytest.raises(cdcnet.InputError, match=r"cannot be detached.*--share"):
        cluster.sort(source, f"{at}out.txt", detach=True)
    assert {one.user for one in store.proxy.requests} == {"client"}


def test_a_worker_refuses_a_url_that_it_does_not_share(store, daemons):
    from cdcnet.client.session import in_session
    from cdcnet.io.sinks.objects import ObjectsSink

    async def abort(session, url):
        await (await session.link(1)).worker.end_output(ObjectsSink(url, "tag").packed(), b"")

    for key in ("shared2/x", "shared/../other/x", "share", ""):
        with pytest.raises(cdcnet.InputError, match="does not share"):
            in_session(daemons.cluster._identity(), lambda one, key=key: abort(one, store.url(key)))
    assert not store.proxy.requests


def test_workers_that_are_refused_leave_it_to_the_client(store, daemons, cluster, at):
    source, denied = (
        store.put(f"{at}in.txt", b"b\na\n"),
        Refusal(403, "AccessDenied", seaweed.SECRET),
    )
    store.proxy.fault = lambda request: denied if request.user == "worker" else None
    report = cluster.sort(source, f"{at}out.txt")
    assert store.get(f"{at}out.txt") == b"a\nb\n"
    assert sum("access is denied" in note for note in report.notes) == 2

    store.proxy.reset()
    cluster.sort(source, f"{at}out/", detach=True).wait()
    kept = [
        path for path in daemons.folder.rglob("*") if path.is_file() and path.stat().st_size < MIB
    ]
    assert any(at.encode() in path.read_bytes() for path in kept)
    assert not [path for path in kept if seaweed.SECRET.encode() in path.read_bytes()]


@pytest.mark.parametrize(
    "action", [exhaustive("read"), "part", exhaustive("start"), exhaustive("complete")]
)
def test_a_worker_is_killed_amid_a_request(store, daemons, at, lines, large, action):
    pending = [action]
    if action in ("start", "complete"):  # One worker does these, whatever the size.
        lines = lines[:50]
        large = store.put(f"{at}in.txt", b"".join(lines))

    def kill_sender(request):
        is_trial = "_REPLACING" in request.target
        if request.action == action and not is_trial and pending and pending.pop():
            daemons.kill(sender_of(request, daemons))

    store.proxy.fault = kill_sender
    daemons.cluster.sort(large, f"{at}out/")
    assert len(daemons.processes) == WORKERS
    assert parts_of(store.under(f"{at}out/")) == in_order(lines)
    assert not store.pending()


@pytest.mark.parametrize("frozen_in", ["complete", exhaustive("delete"), exhaustive("put")])
def test_a_worker_that_wakes_up_after_another_has_committed_deletes_nothing(
    store, at, tmp_path, monkeypatch, frozen_in
):
    cdcnet.sort(store.put(f"{at}in.txt", b"b\nc\na\n"), f"{at}d/", parts=2)
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "2")
    frozen, has_ended = [], threading.Event()

    def freeze(request):
        if request.action == frozen_in and not frozen:
            frozen.append(sender_of(request, two))
            two.processes[frozen[0]].send_signal(signal.SIGSTOP)
        if frozen and request.action == frozen_in and sender_of(request, two) == frozen[0]:
            has_ended.wait(60)
            return Refusal(503, "SlowDown") if frozen_in == "complete" else None

    with Daemons(tmp_path, 2, "--share", at, "--timeout", 1.5) as two:
        cluster = start_as_workers(two, store).cluster
        store.proxy.fault = lambda request: freeze(request) if request.user == "worker" else None
        cluster.sort(f"{at}d/", f"{at}d/", reverse=True)
        has_ended.set()
        two.processes[frozen[0]].send_signal(signal.SIGCONT)
        eventually(lambda: is_whole(cluster))
    assert parts_of(store.under(f"{at}d/")) == b"c\nb\na\n"


@pytest.mark.parametrize("output", [exhaustive("out.txt"), "out/"])
def test_a_resumed_job_leaves_a_newer_output_alone(store, daemons, at, output):
    source = store.put(f"{at}in.txt", b"b\na\n")
    daemons.cluster.put(source, "older")
    with stopping.killed_at(daemons, "shuffle"):
        job = daemons.cluster.sort("cdc:older", at + output, detach=True)
    cdcnet.sort(store.put(source, b"newer\n"), at + output)
    before = store.under(at)
    start_as_workers(daemons, store)
    with pytest.raises(cdcnet.JobError, match="changed during the job"):
        job.wait()
    assert store.under(at) == before


def test_another_worker_fetches_the_splits_of_one_that_is_lost(store, daemons, at, lines, large):
    progress = once_at("map", lambda: daemons.kill(2))
    report = daemons.cluster.sort(large, f"{at}out.txt", schedule="staged", r=1, progress=progress)
    assert report.lost_workers == [2]
    assert store.get(f"{at}out.txt") == in_order(lines)
    assert store.proxy.read_bytes() < 1.4 * len(in_order(lines))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "point", [exhaustive("ready to commit"), "commit recorded", exhaustive("installed")]
)
def test_a_detached_job_outlives_its_master(store, daemons, at, point):
    source = store.put(f"{at}in.txt", b"b\na\n")
    with stopping.killed_at(daemons, point):
        job = daemons.cluster.sort(source, f"{at}out/", detach=True)
    start_as_workers(daemons, store)
    job.wait()
    assert parts_of(store.under(f"{at}out/")) == b"a\nb\n"
    assert not store.pending()


@pytest.mark.parametrize("output", ["s3", "cdc:changed", "out.txt"])
def test_an_object_that_changes_fails_the_job(store, cluster, at, output):
    source = store.put(f"{at}in.txt", b"b\na\n")
    progress = once_at("map", lambda: store.put(source, b"d\nc\n"))
    with pytest.raises(cdcnet.JobError, match=r"in\.txt changed during the job"):
        output = f"{at}out.txt" if output == "s3" else output
        cluster.sort(source, output, schedule="staged", progress=progress)
    assert list(store.under(at)) == ["in.txt"]
    assert "changed" not in [dataset.name for dataset in cluster.datasets()]


def test_a_job_that_fails_or_is_cancelled_leaves_no_upload(store, cluster, at):
    source, is_uploading = store.put(f"{at}in.txt", b"b\na\n"), threading.Event()

    def for_parts(fault):
        def meet(request):
            if request.action == "part" and "part-0" in request.target:
                is_uploading.set()
                return fault
            return None

        return meet

    store.proxy.fault = for_parts(DROP)
    job = cluster.sort(source, f"{at}out/", detach=True)
    assert is_uploading.wait(60)
    assert len(store.pending()) == WORKERS
    job.cancel()
    with pytest.raises(cdcnet.JobError, match="cancelled"):
        job.wait()
    assert not store.pending()
    store.proxy.fault = for_parts(Refusal(403, "AccessDenied"))
    with pytest.raises(cdcnet.InputError, match=r"part-0000\d on worker .*access is denied"):
        cluster.sort(source, f"{at}out/")
    assert not store.pending()
    assert list(store.under(at)) == ["in.txt"]
    assert is_whole(cluster)


def test_an_embedded_cluster_shares_all_that_its_user_may_use(store):
    at = store.new_prefix("elsewhere")
    source = store.put(f"{at}in.txt", b"b\na\n")
    assert "through this client" not in cdcctl("sort", source, "-o", f"{at}o.txt", "--local", 1).err
    assert store.get(f"{at}o.txt") == b"a\nb\n"
