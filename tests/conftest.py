import gc
import os
from contextlib import ExitStack
from functools import cache
from importlib.util import find_spec

import pytest
from hypothesis import HealthCheck, settings

import cdcnet

import seaweed
import stopping
from harness import Daemons, eventually, skip_unless_ci

SHARED_CLUSTERS = (
    "six",
    "two",
    "four",
    "stored",
    "programmable",
    "with_jobs",
    "extended",
    "dask",
    "zoned",
    "owners",
    "stoppable",
    "store",
    "version_3",
)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# Outside the lab, no test may find a cluster that the developer has configured.
if "CDCNET_LAB_NETWORK" not in os.environ:
    for name in [name for name in os.environ if name.startswith("CDCNET_")]:
        del os.environ[name]

# No test may reach AWS, or use the developer's keys. Nothing listens at this endpoint.
for name in [name for name in os.environ if name.startswith("AWS_")]:
    del os.environ[name]
os.environ |= seaweed.settings("http://127.0.0.1:1")
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # Its idle threads spin in each process that starts.


@pytest.fixture(autouse=True)
def _work_in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def six():
    """Six embedded workers, the fewest on which every scheme has groups of three."""
    with cdcnet.local(6) as cluster:
        yield cluster


@pytest.fixture(scope="session")
def two():
    """For what does not depend on the design. A small job costs a third of what it does on six."""
    with cdcnet.local(2) as cluster:
        yield cluster


@pytest.fixture(scope="session")
def by_hand(tmp_path_factory):
    """Clusters that an operator would start, one of each kind, shared by the tests.

    Whatever one test stopped is started again for the next.
    """
    with ExitStack() as stack:

        @cache
        def daemons(workers, imports):
            folder = tmp_path_factory.mktemp("cluster")
            return stack.enter_context(Daemons(folder, workers, imports=imports))

        yield lambda workers, imports=(): daemons(workers, imports).start_all()


@pytest.fixture
def four(by_hand):
    return by_hand(4)


@pytest.fixture
def stoppable(by_hand):
    return by_hand(3, stopping.IMPORTS)


@pytest.fixture
def three(tmp_path):
    """Three workers of this test's own, for what would harm a shared cluster."""
    with Daemons(tmp_path, 3) as daemons:
        yield daemons.start_all()


@pytest.fixture(scope="session")
def seaweed_server():
    if not (seaweed.WEED and find_spec("boto3")):
        skip_unless_ci("SeaweedFS or boto3 is not installed; run `make seaweedfs`")
    with seaweed.running_store() as running, seaweed.Proxy(running) as running.proxy:
        yield running


@pytest.fixture
def store(seaweed_server, monkeypatch):
    """cdcnet reaches it through `store.proxy`. No test may leave an upload pending."""
    for name, value in seaweed.settings(seaweed_server.proxy.endpoint).items():
        monkeypatch.setenv(name, value)
    seaweed_server.proxy.reset()
    yield seaweed_server
    seaweed_server.proxy.reset()
    try:
        eventually(lambda: not seaweed_server.pending(), 15)
    finally:
        seaweed_server.abort_all()


def pytest_collection_finish():
    """A simulated worker collects garbage after each job, which would go through all of this."""
    gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share a cluster run in one process. Those that mostly wait start first."""
    for item in items:
        for name in SHARED_CLUSTERS:
            if name in item.fixturenames:
                item.add_marker(pytest.mark.xdist_group(name))
    items.sort(
        key=lambda item: (
            not item.get_closest_marker("long"),
            not item.get_closest_marker("xdist_group"),
        )
    )


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("CDCNET_TEMP_DIR", str(tmp_path))
    return tmp_path / f"cdcnet-cache-{os.getuid()}"
