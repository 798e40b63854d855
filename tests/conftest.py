import os

import pytest
from hypothesis import HealthCheck, settings

import cdcnet

from harness import Daemons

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


@pytest.fixture(autouse=True)
def _work_in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def six():
    """Six workers, the fewest on which every scheme has groups of three."""
    with cdcnet.local(6) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with Daemons(tmp_path_factory.mktemp("cluster"), 4) as daemons:
        yield daemons


@pytest.fixture
def four(running):
    """Four workers started by hand. Whatever a test stopped is started again for the next."""
    return running.start_all()
