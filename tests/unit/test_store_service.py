"""A disk that hangs, with real threads."""

import threading

import pytest
import trio

from cdcnet import JobError
from cdcnet.daemon.config import Config, Setup
from cdcnet.daemon.store.service import StoreService
from cdcnet.daemon.store.store import Store
from cdcnet.daemon.traffic import TrafficCounters

from memory import MemoryNetwork


async def test_a_hung_disk_is_named_at_once_after_the_first_wait_and_may_recover(tmp_path):
    identity = MemoryNetwork(2).identity(1, timeout_s=0.5)
    config = Config(identity, Setup.of(identity.hosts, b""), tmp_path / "data", (), (), 0)
    store, answers, probes = Store(config), threading.Event(), []
    store.trouble = lambda: probes.append(None) or (answers.wait() and "")
    store_service = StoreService(config, store, TrafficCounters(None))
    try:
        for _ in range(3):
            assert "its disk does not answer" in await store_service.trouble()
        assert len(probes) == 1
        with pytest.raises(JobError, match="does not answer"):
            await store_service.store_state(reread=False)
    finally:
        answers.set()
    with trio.fail_after(30):
        while await store_service.trouble():
            await trio.sleep(0.01)
