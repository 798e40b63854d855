"""Ranks in processes of their own, as torchrun would start them on loopback."""

import multiprocessing
import os
import pickle
import socket
import tempfile
import traceback
from pathlib import Path

FORK = multiprocessing.get_context("fork")


def _run(work, rank, count, port, path):
    import torch

    os.environ |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "GLOO_SOCKET_IFNAME": "lo"}
    os.environ |= dict.fromkeys(("RANK", "LOCAL_RANK"), str(rank))
    os.environ |= dict.fromkeys(("WORLD_SIZE", "LOCAL_WORLD_SIZE"), str(count))
    os.environ |= {"TORCHELASTIC_RUN_ID": "test", "GROUP_RANK": "0", "OMP_NUM_THREADS": "1"}
    torch.set_num_threads(1)
    try:
        result = work(rank)
    except Exception:
        result = traceback.format_exc()
    path.write_bytes(pickle.dumps(result))
    if torch.distributed.is_initialized():  # The first rank has the store, so it must end last.
        torch.distributed.barrier()


def on_ranks(count, work):
    """What `work` returns on each rank, or the traceback of its error."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    folder = Path(tempfile.mkdtemp(dir="."))
    paths = [folder.absolute() / str(rank) for rank in range(count)]
    ranks = [FORK.Process(target=_run, args=(work, n, count, port, paths[n])) for n in range(count)]
    try:
        for process in ranks:
            process.start()
        for process in ranks:
            process.join(60)
    finally:
        for process in ranks:
            process.kill()
    return [pickle.loads(path.read_bytes()) if path.exists() else "it hung" for path in paths]
