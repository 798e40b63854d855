"""Records for each CPU second, in a full shuffle of local data: loaders.py FOLDER [SET...]

Each loader gives batches of 64 in one process, in turns. Its first epoch is not timed. The peers
get their own uncompressed formats, and run with no network. They are mosaicml-streaming, litdata,
grain, array-record and datasets. If those are in another environment, name it with --python.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

BATCH_SIZE, TURNS, MOST_SECONDS = 64, 3, 3
ROWS = {"256B": (1_000_000, 256), "3kB": (100_000, 3072), "150kB": (4000, 150_528)}
SETS = [*ROWS, "text", "images"]
QUIET = {
    "LITDATA_DISABLE_VERSION_CHECK": "1",
    "HF_HUB_OFFLINE": "1",
    "HF_HUB_DISABLE_TELEMETRY": "1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "DO_NOT_TRACK": "1",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}


def made(name):
    """Rows and images are random, and so do not compress, as JPEGs would not."""
    random = np.random.default_rng(0)
    path = Path(name + {"text": ".jsonl", "images": ".parquet"}.get(name, ".npy"))
    if path.exists():
        return path
    if name in ROWS:
        np.save(path, random.integers(0, 256, ROWS[name], np.uint8))
    elif name == "images":
        images = [random.bytes(size) for size in random.integers(5000, 60_000, 20_000)]
        pq.write_table(
            pa.table({"image": images, "label": np.arange(len(images)) // 200}), path, 1000
        )
    else:
        words = np.array(
            [random.bytes(size).hex() for size in random.integers(1, 6, 50_000)], object
        )
        with path.open("w") as file:
            for size in random.integers(10, 300, 300_000):
                print(
                    json.dumps({"text": " ".join(words[random.integers(0, 50_000, size)])}),
                    file=file,
                )
    return path


def samples(name):
    """The peers store bytes, which is their fastest type. An image has its label before it."""
    path = made(name)
    if name == "images":
        return (row["label"].to_bytes(8) + row["image"] for row in pq.read_table(path).to_pylist())
    return (
        map(bytes, np.load(path, mmap_mode="r")) if name in ROWS else path.read_bytes().splitlines()
    )


def collated(name, batch):
    is_rows = name in ROWS
    return np.frombuffer(b"".join(batch), np.uint8).reshape(len(batch), -1) if is_rows else batch


def torch_loader(name, dataset, field=None, **arguments):
    from torch.utils.data import DataLoader

    def collate(batch):
        return collated(name, [one[field] for one in batch] if field else batch)

    return DataLoader(dataset, BATCH_SIZE, collate_fn=collate, **arguments)


def streaming(name, folder):
    from streaming import LocalDataset, MDSWriter

    if not folder.exists():
        with MDSWriter(out=str(folder), columns={"data": "bytes"}) as writer:
            for one in samples(name):
                writer.write({"data": one})
    return torch_loader(name, LocalDataset(str(folder)), "data", shuffle=True)


def litdata(name, folder):
    """It shuffles only the chunks, and the records within each."""
    from litdata import StreamingDataset
    from litdata.streaming import Cache

    if not folder.exists():
        folder.mkdir()
        cache = Cache(str(folder), chunk_bytes="64MB")
        for number, one in enumerate(samples(name)):
            cache[number] = one
        cache.done(), cache.merge()
    return torch_loader(name, StreamingDataset(str(folder.absolute()), shuffle=True))


def grain(name, folder):
    import grain
    from array_record.python.array_record_module import ArrayRecordWriter

    if not folder.exists():
        writer = ArrayRecordWriter(str(folder), "group_size:1,uncompressed")
        for one in samples(name):
            writer.write(one)
        writer.close()
    source = grain.MapDataset.source(grain.sources.ArrayRecordDataSource(str(folder)))
    batches = source.shuffle(0).batch(BATCH_SIZE, batch_fn=lambda batch: collated(name, batch))
    return batches.to_iter_dataset(grain.ReadOptions(0, 0))


def datasets(name, folder):
    from datasets import Dataset, load_from_disk
    from torch.utils.data import BatchSampler, DataLoader, RandomSampler

    if not folder.exists():
        Dataset(pa.table({"data": list(samples(name))})).save_to_disk(folder)
    dataset = load_from_disk(folder)
    sampler = BatchSampler(RandomSampler(dataset), BATCH_SIZE, False)
    return DataLoader(
        dataset, None, sampler=sampler, collate_fn=lambda one: collated(name, one["data"])
    )


def memory_map(name, _):
    from torch.utils.data import DataLoader

    return DataLoader(np.asarray(np.load(made(name), mmap_mode="c")), BATCH_SIZE, shuffle=True)


def shuffled(records):
    from torch.utils.data import DataLoader

    from cdcnet.torch import ShuffledDataset

    # PyTorch's default would look at every item of a list, which the peers are spared too.
    collate = None if isinstance(records[:1], np.ndarray) else lambda batch: batch
    return DataLoader(ShuffledDataset(records, batch_size=BATCH_SIZE), None, collate_fn=collate)


def of_files(name, _):
    import cdcnet

    return shuffled(cdcnet.Records(made(name)))


def of_a_dataset(name, _):
    import cdcnet

    (cluster := cdcnet.local(2)).put(made(name), "set")
    return shuffled(cdcnet.Records("cdc:set", peers=cluster))


def map_style(name, _):
    from torch.utils.data import DataLoader

    import cdcnet

    collate = None if name in ROWS else lambda batch: batch
    return DataLoader(cdcnet.Records(made(name)), BATCH_SIZE, shuffle=True, collate_fn=collate)


PEERS, OURS = (streaming, litdata, grain, datasets), (of_files, of_a_dataset, map_style)


def serve(loader):
    """It times an epoch for each line that it gets, or the start of a long one."""
    results, sys.stdout = sys.stdout, sys.stderr
    loader = loader()
    sum(1 for _ in loader)
    while print(flush=True, file=results) or sys.stdin.readline():
        count, began = 0, time.process_time()
        for step, batch in enumerate(loader):
            count += len(batch)
            if not step % 64 and time.process_time() - began > MOST_SECONDS:
                break
        print(count / (time.process_time() - began), file=results, end="")


def race(name, peers_python):
    made(name)
    running = {}
    for loader in (*OURS, *[memory_map] * (name in ROWS), *PEERS * bool(peers_python)):
        python = ["unshare", "-rn", peers_python] if loader in PEERS else [sys.executable]
        command = [*python, Path(__file__).resolve(), ".", name, "--serve", loader.__name__]
        running[loader] = process = subprocess.Popen(
            command, 0, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=os.environ | QUIET
        )
        process.stdout.readline()

    def timed(process):
        process.stdin.write(b"\n")
        return float(process.stdout.readline())

    turns = [{loader: timed(process) for loader, process in running.items()} for _ in range(TURNS)]
    rates = {loader: median(turn[loader] for turn in turns) for loader in running}
    print(name + ": " + ", ".join(f"{one.__name__} {rate:,.0f}" for one, rate in rates.items()))
    for rivals in ([memory_map], PEERS):
        if best := max(rates.get(one, 0) for one in rivals):
            ratios = ", ".join(f"{rates[one] / best:.2f}" for one in OURS)
            print(f"  over {'the best peer' if rivals[1:] else 'the map'}: {ratios}", flush=True)
    for process in running.values():
        process.communicate()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("sets", nargs="*", metavar="SET", help=", ".join(SETS))
    parser.add_argument("--python", default=sys.executable, help="The peers'. With '', none runs.")
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    options = parser.parse_intermixed_args()
    os.chdir(options.folder)
    for name in options.sets or SETS:
        if options.serve:
            serve(partial(globals()[options.serve], name, Path(f"{name}-{options.serve}")))
        else:
            race(name, options.python)


if __name__ == "__main__":
    main()
