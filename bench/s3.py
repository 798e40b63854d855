"""TPC-H's lineitem from S3 to S3: s3.py FOLDER [one_process] [cluster] [memory]

It starts a SeaweedFS on loopback, as the tests do. It needs the `peers` extra and `make seaweedfs`.
"""

import argparse
import hashlib
import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

from meter import Cost
from tables import BY, HERE, lineitem, ours, race

import cdcnet
from cdcnet.net.tls import TlsStream

sys.path.append(str(HERE.parent / "tests"))
import seaweed

DELAY_S = 0.03
COPY = """import sys, boto3
s3, (bucket, key, path) = boto3.client("s3"), sys.argv[1:]
s3.download_file(bucket, key, path)
s3.upload_file(path, bucket, f"copy-of-{key}")"""


def uploaded(store, path):
    key = f"data/{path.parent.name}/{path.name}"
    store.s3.upload_file(str(path), store.bucket, key)
    return store.url(key)


def digest(file):
    return hashlib.file_digest(file, "sha256").digest()


def require_same(store, url, path):
    body = store.s3.get_object(Bucket=store.bucket, Key=store.key(url))["Body"]
    with path.open("rb") as file:
        assert hashlib.sha256(body.read()).digest() == digest(file), f"{url} differs from {path}"


def one_process(folder, store):
    with seaweed.Proxy(store) as plain, seaweed.Proxy(store) as slow:
        slow.fault = lambda request: time.sleep(DELAY_S)
        for kind in ("csv", "parquet"):
            path, output, copy = lineitem(folder, kind), folder / f"out.{kind}", folder / "copy"
            source, target = uploaded(store, path), store.url(f"data/sorted.{kind}")
            copying = [sys.executable, "-c", COPY, store.bucket, store.key(source), copy]

            def through(proxy, source=source, target=target):
                return ["env", f"AWS_ENDPOINT_URL={proxy.endpoint}", *ours(source, target)]

            print(f"{kind}, {path.stat().st_size / 1e6:.0f} MB")
            seconds = race(
                {
                    "file to file": (output, ours(path, output)),
                    "boto3, down and up": (copy, copying),
                    "S3 to S3": (copy, ours(source, target)),
                    "through the proxy": (copy, through(plain)),
                    "with 30 ms": (copy, through(slow)),
                }
            )
            require_same(store, target, output)
            files, boto3, direct, proxied, delayed = seconds.values()
            print(f"  {direct / (files + boto3):.2f} times the files and the copy;", end=" ")
            print(f"30 ms: {delayed / direct:.2f} times that, {delayed / proxied:.2f} the proxy's")


@contextmanager
def counting_links():
    """Yields a list that gets the bytes of each link of this process, both ways, as it closes."""
    counts, close = [], TlsStream.close

    def counting_close(stream):
        counts.append(sum(stream.network_bytes()))
        close(stream)

    with mock.patch.object(TlsStream, "close", counting_close):
        yield counts


def cluster(folder, store):
    with seaweed.Proxy(store) as proxy:
        os.environ.update(seaweed.settings(proxy.endpoint, "worker"))
        with cdcnet.local(16) as workers:
            workers.status()
            os.environ.update(seaweed.settings(proxy.endpoint, "client"))
            for kind in ("csv", "parquet"):
                path = lineitem(folder, kind, 0.2)
                source, size = uploaded(store, path), path.stat().st_size
                target, flcd = store.url(f"data/sorted.{kind}"), {"scheme": "flcd", "r": 7}
                jobs = {
                    "sort": (workers.sort, source, target, flcd | {"by": BY[1::2]}),
                    "put": (workers.put, source, "table", flcd),
                    "get": (workers.get, "table", target, {}),
                }
                for name, (method, *arguments, options) in jobs.items():
                    proxy.reset()
                    with counting_links() as links:
                        method(*arguments, **options)
                    passed = sum(links) + proxy.bytes_of("client")
                    print(
                        f"  {kind} {name}: read {proxy.read_bytes() / size:.3f} of the object;"
                        f" {passed:,} bytes, or {passed / size:.2%}, passed the client"
                    )
    os.environ.update(seaweed.settings(store.endpoint))


def peak_bytes(command):
    """A small process starts it, as a child's peak begins at its parent's."""
    line = json.dumps(list(map(str, command)))
    meter = [sys.executable, HERE / "meter.py"]
    done = subprocess.run(meter, input=line, text=True, capture_output=True, check=True)
    return Cost(*json.loads(done.stdout)).peak_bytes


def memory(folder, store):
    for kind in ("csv", "parquet"):
        for scale in (0.1, 1):
            path = lineitem(folder, kind, scale)
            source, target = uploaded(store, path), store.url(f"data/sorted.{kind}")
            runs = {
                "files": ours(path, folder / f"out.{kind}"),
                "S3": ours(source, target),
                "S3 on two workers": ours(source, target, "--local", 2),
            }
            peaks = {
                name: peak_bytes([*command, "--memory", "200MB"]) for name, command in runs.items()
            }
            shown = ", ".join(f"{name} {peak / 1e6:.0f} MB" for name, peak in peaks.items())
            print(f"  {kind}, {path.stat().st_size / 1e6:.0f} MB, --memory 200MB: {shown}")


if __name__ == "__main__":
    runs = {run.__name__: run for run in (one_process, cluster, memory)}
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("runs", nargs="*", default=list(runs))
    given = parser.parse_args()
    given.folder.mkdir(exist_ok=True)
    os.environ.update(seaweed.settings("http://127.0.0.1:1"))
    with seaweed.running_store(given.folder) as running:
        os.environ.update(seaweed.settings(running.endpoint))
        for name in given.runs:
            runs[name](given.folder, running)
