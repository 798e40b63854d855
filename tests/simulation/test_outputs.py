from contextlib import suppress
from pathlib import Path

import pytest

import cdcnet
from cdcnet import CdcError
from cdcnet.io.s3.requests import Requests
from cdcnet.io.sinks import objects, prefixes, renaming

from harness import exhaustive
from simulation import outputs

SEEDS, EPISODES = 6, 8
BROKEN, OUTDATED = "not whole|a mixture", "replaced a newer output"


@pytest.mark.parametrize("first", [0, exhaustive(SEEDS), exhaustive(2 * SEEDS)])
def test_no_output_is_lost_mixed_or_replaced_by_an_older_one(first):
    played = [outputs.run(seed, EPISODES) for seed in range(first, first + SEEDS)]
    for kind in outputs.KINDS:
        assert sum(run.counts[f"faulted {kind}"] for run in played) >= 3


@pytest.mark.parametrize("exists", [False, True])
def test_on_nfs_a_committer_that_froze_before_its_rename_replaces_nothing(
    four, monkeypatch, exists
):
    replace, pending = Path.replace, [lambda: cdcnet.sort("newer.txt", "out.txt")]

    def replace_late(source, target):
        while pending and Path(target).name == "out.txt":
            pending.pop()()
        return replace(source, target)

    for name in ["newer.txt", "in.txt"] + ["out.txt"] * exists:
        Path(name).write_text(f"{name}\n")
    monkeypatch.setattr("cdcnet.base.files.rename", lambda *_: False)
    monkeypatch.setattr(Path, "replace", replace_late)
    with pytest.raises(cdcnet.JobError, match="changed during the job"):
        four.cluster.sort("in.txt", "out.txt")
    assert Path("out.txt").read_text() == "newer.txt\n" and not any(Path().glob(".cdcnet-*"))


def test_a_seed_replays_exactly():
    first, second, other = (outputs.run(seed, 3).trace for seed in (7, 7, 8))
    assert first == second != other


def roll_back_on_a_failure(patch):
    replace = prefixes.Prefix.replace

    def replace_or_delete(prefix, sent, *arguments):
        try:
            return replace(prefix, sent, *arguments)
        except CdcError:
            with suppress(CdcError):
                prefix._store.delete([upload.url for upload in sent])
            raise

    patch.setattr(prefixes.Prefix, "replace", replace_or_delete)


def let_everyone_own_a_prefix(patch):
    send_if = Requests.send_if
    patch.setattr(Requests, "send_if", lambda *arguments: send_if(*arguments[:-1], None))


def replace_whatever_is_there(patch):
    for module in (objects, prefixes, renaming):
        patch.setattr(module, "may_replace", lambda *_: True)


@pytest.mark.parametrize(
    ("cause", "fault", "kind", "message", "first"),
    [
        (roll_back_on_a_failure, "freeze_and_throttle", "prefix", BROKEN, 2),
        (let_everyone_own_a_prefix, None, "prefix", BROKEN, 3),
        (replace_whatever_is_there, "crash_the_master", "file", OUTDATED, 1),
        (replace_whatever_is_there, "back_up", "folder", OUTDATED, 8),
        (replace_whatever_is_there, "back_up", "object", OUTDATED, 8),
        (replace_whatever_is_there, "crash_the_master", "prefix", OUTDATED, 1),
    ],
    ids=lambda value: getattr(value, "__name__", str(value).partition(" ")[0]),
)
def test_it_finds_the_causes_of_known_faults(monkeypatch, cause, fault, kind, message, first):
    """The search starts at a seed that is known to find it."""
    cause(monkeypatch)
    with pytest.raises(AssertionError, match=message):
        for seed in range(first, first + 30):
            outputs.run(seed, EPISODES, [fault], [kind], racing_share=0 if fault else 1)
