"""The catalog alone, on three real data folders with no network between them."""

from types import SimpleNamespace

import pytest
import trio
from msgspec.structs import replace

from cdcnet import ClusterError, InputError, JobError
from cdcnet.base.errors import ReplacedError
from cdcnet.base.replica_files import StoredChunk
from cdcnet.daemon.config import Config, Setup
from cdcnet.daemon.master.datasets.catalog import Catalog
from cdcnet.daemon.master.membership.member import Member
from cdcnet.daemon.store.service import StoreService
from cdcnet.daemon.store.store import Store
from cdcnet.daemon.traffic import TrafficCounters
from cdcnet.model.dataset import Contents, Slot, StoredFile
from cdcnet.model.design import DesignSpec
from cdcnet.model.records import FormatSpec, LongRecords

from memory import MemoryNetwork

FIRST, SECOND = "aaaaaaaaaaaa-1", "bbbbbbbbbbbb-1"
WORKERS = (1, 2)


class Cluster:
    def __init__(self, folder):
        network, self.stores, self.everyone, self.running_job = MemoryNetwork(3), {}, {}, None
        configs = {}
        for node in range(3):
            identity = network.identity(node)
            setup = Setup.of(identity.hosts, b"")
            configs[node] = config = Config(identity, setup, folder / str(node), (), (), 0)
            self.stores[node] = store = Store(config)
            served = StoreService(config, store, TrafficCounters(None))
            self.everyone[node] = Member(
                node, f"node {node}", served, served.reading, Slot(store.membership.store, ""), 60
            )
        self.members = dict(self.everyone)
        registry = SimpleNamespace(
            hosts=identity.hosts,
            members=self.members,
            admission=SimpleNamespace(require_master=trio.lowlevel.checkpoint),
            describe_absence=lambda: "",
        )
        master = SimpleNamespace(store=self.stores[0], config=configs[0])
        self.catalog = Catalog(master, registry, lambda: [self.running_job])

    async def seal(self, folder, name="x"):
        """What a put does before it commits."""
        await self.catalog.intend(folder)
        for node in WORKERS:
            self.stores[node].replicas.write(folder, StoredChunk(0, False, 0, b"data"))
            self.stores[node].replicas.seal(folder, folder, name)
        design, slots = DesignSpec("lmya", 2, 2), tuple(self.everyone[n].slot for n in WORKERS)
        files = (StoredFile(0, 4, 0, (0, 1)),)
        return Contents(
            folder, FormatSpec("lines"), 0, LongRecords(), design, 2, design, None, slots, files
        )

    async def put(self, folder, **options):
        await self.catalog.commit("x", await self.seal(folder), **options)

    def folders(self, node):
        """Those in use, and those in the trash."""
        replicas = self.stores[node].replicas
        return sorted(replicas.labels()), sorted(replicas.trashed())


@pytest.fixture
async def cluster(tmp_path):
    made = Cluster(tmp_path)
    yield made
    for store in made.stores.values():
        store.close()


async def test_a_commit_reaches_every_disk_and_the_old_version_the_trash(cluster):
    await cluster.put(FIRST)
    await cluster.put(SECOND)
    assert cluster.catalog.find("x").folder == SECOND and not cluster.catalog.uncommitted
    for store in cluster.stores.values():
        assert SECOND in (store.root / "manifests/x.json").read_text()
    assert cluster.folders(1) == cluster.folders(2) == ([SECOND], [FIRST])


async def test_a_removal_deletes_and_a_worker_that_was_away_only_moves_to_its_trash(cluster):
    await cluster.put(FIRST)
    del cluster.members[2]
    await cluster.catalog.commit("x", None)
    assert (cluster.folders(1), cluster.folders(2)) == (([], []), ([FIRST], []))

    await cluster.catalog.welcome(cluster.everyone[2])
    assert cluster.folders(2) == ([], [FIRST])
    with pytest.raises(InputError, match="there is no dataset x"):
        cluster.catalog.find("x")


async def test_a_job_cannot_replace_a_version_that_it_has_not_read(cluster):
    await cluster.put(FIRST)
    with pytest.raises(JobError, match="was replaced or removed"):
        await cluster.put(SECOND, replaces="cccccccccccc-1")
    await cluster.catalog.reconcile()
    assert cluster.catalog.find("x").folder == FIRST and cluster.folders(1) == ([FIRST], [])


async def test_uncommitted_replicas_stay_only_while_their_job_runs(cluster):
    cluster.running_job = FIRST.partition("-")[0]
    await cluster.seal(FIRST)
    await cluster.catalog.reconcile()
    assert cluster.folders(1) == ([FIRST], [])

    cluster.running_job = None
    await cluster.catalog.reconcile()
    assert cluster.folders(1) == ([], []) and not cluster.catalog.uncommitted


async def test_a_commit_on_too_few_disks_is_not_acknowledged(cluster):
    contents = await cluster.seal(FIRST)
    del cluster.members[1], cluster.members[2]
    with pytest.raises(ClusterError, match="only 1 of the 2 disks"):
        await cluster.catalog.commit("x", contents)


async def test_two_versions_that_know_nothing_of_each_other_are_both_kept(cluster):
    await cluster.put(FIRST)
    ours = cluster.catalog.manifests["x"]
    theirs = replace(
        ours, version={"another run": 1}, contents=replace(ours.contents, folder=SECOND)
    )
    cluster.stores[2].manifest_store.manifests = {"x": theirs}
    await cluster.catalog.welcome(cluster.everyone[2])
    kept = {name: one.contents.folder for name, one in cluster.catalog.manifests.items()}
    assert kept == {"x": FIRST, f"x.conflict-{SECOND}": SECOND}


async def test_a_version_that_was_replaced_with_no_pin_is_not_given_to_a_job(tmp_path):
    cluster = Cluster(tmp_path)
    await cluster.put(FIRST)
    await cluster.put(SECOND)
    with pytest.raises(ReplacedError, match="has just been replaced"):
        cluster.catalog.require_version("x", FIRST)
