"""From the flags to a cluster."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import TYPE_CHECKING, Any

import click

from cdcnet.base.errors import ClusterError, InputError
from cdcnet.base.text import counted
from cdcnet.cli import display
from cdcnet.client.defaults import DEFAULT_LOCAL_WORKERS, find_peers
from cdcnet.client.keywords import JobArguments
from cdcnet.client.options import parse_options
from cdcnet.coding import schemes
from cdcnet.model.design import NO_LABELS

if TYPE_CHECKING:
    from cdcnet.client.cluster import Cluster

_DASK_TIMEOUT_S = 15


def _dask_of_the_group() -> Any:
    return click.get_current_context().find_root().params.get("dask")


def is_plainly_local(flags: dict[str, Any]) -> bool:
    """Whether nothing names a cluster, and no flag asks for a design or a way of sending."""
    named = (flags["peers"], flags["local"], flags["dask"], _dask_of_the_group(), find_peers())
    if flags["detach"] or any(choice is not None for choice in named):
        return False
    shared = {name: flags[name] for name in JobArguments.__annotations__}
    return parse_options(shared, JobArguments, "cdcctl").settings.is_plain


def without_cluster(flags: dict[str, Any]) -> None:
    """Take the cluster's flags out of `flags`, for a job that runs in this process."""
    _note_unused(flags.pop("share"), flags.pop("cluster_key"))
    for name in ("peers", "local", "dask"):
        del flags[name]


def _note_unused(share: object, key: object) -> None:
    if share:
        display.note("--share is for Dask, and made no difference")
    if key:
        display.note("--cluster-key is for a hosts list, and made no difference")


@contextmanager
def open_cluster(
    flags: dict[str, Any],
    lasting: bool = False,
    embedded_by_default: bool = True,
    says_so: bool = True,
) -> Iterator["Cluster"]:
    """Takes the cluster's flags out of `flags`. A `lasting` cluster must outlive this command."""
    from cdcnet.client.connect import connect, local  # A job in this process does without them.

    peers, key = flags.pop("peers"), flags.pop("cluster_key")
    workers, memory = flags.pop("local", None), flags.pop("memory", None)
    share, jobs = flags.pop("share", ()), flags.pop("jobs", ())
    dask = flags.pop("dask", None) or _dask_of_the_group()
    if sum(choice is not None for choice in (peers, workers, dask)) > 1:
        raise InputError("--peers, --local and --dask each name a cluster", "give one")
    is_listed = peers or find_peers() or not embedded_by_default
    uses_list = not dask and (lasting or (workers is None and is_listed))
    if flags.get("detach") and (dask or workers is not None or not (peers or find_peers())):
        raise InputError(
            "--detach needs a cluster that outlives this command", "give --peers, or leave it out"
        )
    with ExitStack() as stack:
        if dask and lasting:
            raise InputError(
                "a cluster on Dask ends with each command", "keep one with cdcnet.connect()"
            )
        if dask:
            cluster = connect(
                stack.enter_context(_dask_client(dask)), share=share, jobs=jobs, memory=memory
            )
        elif uses_list:
            cluster = connect(peers, cluster_key=key, share=share, jobs=jobs, memory=memory)
        else:
            workers = DEFAULT_LOCAL_WORKERS if workers is None else workers
            cluster = local(workers, memory=memory, jobs=jobs, threads=flags.get("threads"))
            _check_before_starting(workers, flags)
            if says_so:
                size = counted(workers, "worker")
                click.echo(f"Using an embedded cluster of {size} on loopback.", err=True)
        if not uses_list:
            _note_unused(not dask and share, key)
        yield stack.enter_context(closing(cluster))


def _check_before_starting(workers: int, flags: dict[str, Any]) -> None:
    if "shares" in flags and flags["scheme"] == "auto":
        schemes.candidates(workers, flags["r"], workers, flags["shares"], NO_LABELS)
    elif "shares" in flags:
        schemes.require_buildable(
            schemes.choose(workers, flags["scheme"], flags["r"], flags["shares"])
        )
    if str(flags.get("output")).startswith("cdc:"):
        raise InputError(
            "an embedded cluster is removed with its datasets", "give --peers, or write to a file"
        )


def _dask_client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--dask needs the package distributed", "install cdcnet's `dask` extra"
        ) from None
    try:
        return Client(address, timeout=_DASK_TIMEOUT_S)
    except (OSError, ValueError) as error:
        raise ClusterError(f"cannot reach the Dask scheduler at {address}: {error}") from None
