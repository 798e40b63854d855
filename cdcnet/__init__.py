"""A coded shuffle that you can run. The names here are the whole public interface."""

from importlib import import_module
from typing import TYPE_CHECKING

from cdcnet.base.errors import CdcError, ClusterError, InputError, JobError
from cdcnet.base.version import VERSION as __version__

if TYPE_CHECKING:
    from cdcnet.client.batches import Batches
    from cdcnet.client.cluster import Cluster
    from cdcnet.client.connect import connect, local
    from cdcnet.client.handle import JobHandle
    from cdcnet.client.in_process import partition, shuffle, sort
    from cdcnet.client.records import Records, mix
    from cdcnet.coding.schemes import design
    from cdcnet.coding.schemes.model import Design
    from cdcnet.model.report import Report

__all__ = [
    "Batches",
    "CdcError",
    "Cluster",
    "ClusterError",
    "Design",
    "InputError",
    "JobError",
    "JobHandle",
    "Records",
    "Report",
    "__version__",
    "connect",
    "design",
    "local",
    "mix",
    "partition",
    "shuffle",
    "sort",
]

# Loaded on first use, so that a daemon does not import the client.
_MODULES = {
    "Batches": "client.batches",
    "Cluster": "client.cluster",
    "JobHandle": "client.handle",
    "Records": "client.records",
    "mix": "client.records",
    "connect": "client.connect",
    "local": "client.connect",
    "sort": "client.in_process",
    "shuffle": "client.in_process",
    "partition": "client.in_process",
    "Report": "model.report",
    "design": "coding.schemes",
    "Design": "coding.schemes.model",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in ("dask", "torch"):
            return import_module(f"cdcnet.{name}")
        if name not in _MODULES:
            raise AttributeError(f"module 'cdcnet' has no attribute {name!r}")
        return getattr(import_module(f"cdcnet.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
