"""Why an epoch cannot begin, for the ranks that wait for it."""

from collections.abc import Iterable

from cdcnet.base.errors import CdcError, InputError, JobError
from cdcnet.base.limits import MAX_KEPT_EPOCHS
from cdcnet.daemon.master.epochs.epoch import Epoch

_NAMED_RANKS = 8


def _ranks(numbers: Iterable[int]) -> str:
    listed = sorted(numbers)
    more = f" and {len(listed) - _NAMED_RANKS} more" if listed[_NAMED_RANKS:] else ""
    return f"rank{'s' if listed[1:] else ''} {', '.join(map(str, listed[:_NAMED_RANKS]))}{more}"


def _differences(epoch: Epoch, other: Epoch) -> str:
    """What `epoch` has where the two differ."""
    names = [
        name
        for name in epoch.terms.__struct_fields__
        if getattr(epoch.terms, name) != getattr(other.terms, name)
    ]
    words = {"version": f"version {epoch.terms.version} of it", "remaining": "its own checkpoint"}
    return ", ".join(words.get(name, f"{name}={getattr(epoch.terms, name)}") for name in names)


def disagreeing(epoch: Epoch, epochs: Iterable[Epoch]) -> list[Epoch]:
    """The other incomplete epochs in which ranks that this one lacks are waiting."""
    missing = set(epoch.missing_ranks)
    return [
        other
        for other in epochs
        if other.name == epoch.name
        and other.terms != epoch.terms
        and other.missing_ranks
        and any(rank.waiting_calls and n in missing for n, rank in other.ranks.items())
    ]


def of_disagreement(epoch: Epoch, other: Epoch) -> CdcError:
    return InputError(
        f"the ranks ask for different epochs of {epoch.name}: {_ranks(epoch.ranks)} with "
        f"{_differences(epoch, other)}, and {_ranks(other.ranks)} with "
        f"{_differences(other, epoch)}",
        "give them all the same arguments, apart from the rank",
    )


def of_waiting(epoch: Epoch, epochs: Iterable[Epoch], waited_s: float) -> CdcError:
    which = f"the epoch of {epoch.name} with seed {epoch.terms.seed}"
    if not epoch.missing_ranks:
        return JobError(
            f"{which} has waited {waited_s:.3g} s, as the workers keep {MAX_KEPT_EPOCHS} epochs of "
            "one run, and earlier ones are still open",
            "read them to their end on every rank, or close them",
        )
    hints = [
        f"; {_ranks(common)} asked with {_differences(other, epoch)}"
        for other in epochs
        if other.name == epoch.name
        and other.terms != epoch.terms
        and (
            common := [
                n for n in epoch.missing_ranks if n in other.ranks and not other.ranks[n].has_left
            ]
        )
    ]
    return JobError(
        f"{_ranks(epoch.missing_ranks)} of {epoch.terms.world_size} did not ask for {which} in "
        f"{waited_s:.3g} s{''.join(hints[-1:])}. Have every rank ask, with the same arguments, or "
        "give a longer `timeout`"
    )
