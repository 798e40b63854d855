"""A Dask cluster inside `cdcctl lab`. The master's host has the scheduler, and the client."""

import logging
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import dask
from distributed import Client, LocalCluster


@contextmanager
def client_in_lab():
    if "CDCNET_LAB_NETWORK" not in os.environ:
        raise SystemExit("run this inside `cdcctl lab`")
    master, *hosts = Path(os.environ["CDCNET_PEERS"]).read_text().split()
    dask.config.set({"distributed.admin.tick.limit": "1h"})
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(
            n_workers=0,
            host=master,
            dashboard_address=None,
            local_directory=folder,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster) as client,
    ):
        workers = []
        for node, host in enumerate(hosts, 1):
            route = "route replace 10.77.0.0/16 dev eth0 congctl cubic"
            subprocess.run(["ip", "-netns", f"node{node}", *route.split()], check=True)
            command = ["ip", "netns", "exec", f"node{node}", sys.executable, "-m", "dask", "worker"]
            command += [cluster.scheduler_address, "--host", host, "--nthreads=1", "--no-nanny"]
            command += ["--no-dashboard", "--memory-limit=0", f"--local-directory={folder}"]
            workers.append(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        try:
            client.wait_for_workers(len(hosts), timeout=180)
            yield client
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
