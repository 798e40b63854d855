"""What becomes of a name when it is changed, or when two nodes have different manifests for it."""

from collections.abc import Iterable

from cdcnet.base.limits import MAX_DISCARDED_FOLDERS
from cdcnet.model.dataset import ADOPTED_RUN_PREFIX, Contents, Manifest, Version, includes
from cdcnet.proto.stored import store_1

_KEPT_NAME_LETTERS = 96  # so that a rival's name is within the limit


def _after(versions: Iterable[Version], run: str) -> Version:
    merged: Version = {}
    for version in versions:
        merged |= {key: max(changes, merged.get(key, 0)) for key, changes in version.items()}
    return merged | {run: merged.get(run, 0) + 1}


def _latest(folders: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(folders))[-MAX_DISCARDED_FOLDERS:]


def changed(
    previous: Manifest, contents: Contents | None, run: str, also_discarded: Iterable[str] = ()
) -> Manifest:
    """The manifest that follows, by a user's wish. The folder that it no longer names may go."""
    before, after = (one and one.folder for one in (previous.contents, contents))
    discarded = [*previous.discarded, *also_discarded, before]
    return Manifest(
        previous.name,
        _after([previous.version], run),
        contents,
        _latest(folder for folder in discarded if folder and folder != after),
        is_restored=previous.is_restored and before == after,
    )


def merged(ours: Manifest | None, theirs: Manifest, run: str) -> list[Manifest]:
    """The manifests to adopt on hearing of `theirs`. Where neither knew of the other, both stay."""
    if ours and includes(ours.version, theirs.version):
        return []
    if not ours or includes(theirs.version, ours.version):
        return [theirs]

    def claim_to_the_name(manifest: Manifest) -> float:
        """A migrated version keeps the name that it had, and yields to any made since.

        One that was adopted yields to all, as the name was this cluster's first.
        """
        if all(run.startswith(ADOPTED_RUN_PREFIX) for run in manifest.version):
            return 0
        return store_1.generation(manifest.version) or float("inf")

    discarded = _latest([*ours.discarded, *theirs.discarded])
    standing = [
        manifest
        for manifest in sorted([ours, theirs], key=claim_to_the_name, reverse=True)
        # A user who restores a folder overrules those who had removed it.
        if manifest.is_restored or not (manifest.contents and manifest.contents.folder in discarded)
    ]
    kept, other, *_ = [*(manifest.contents for manifest in standing), None, None]
    version = _after([ours.version, theirs.version], run)
    is_restored = any(one.is_restored and one.contents == kept for one in standing)
    both = [Manifest(ours.name, version, kept, discarded, ours.rival_of, is_restored)]
    if other and not (kept and kept.folder == other.folder):
        name = f"{ours.name[:_KEPT_NAME_LETTERS]}.conflict-{other.folder}"
        # Every master that settles this conflict makes the same first version.
        both.insert(0, Manifest(name, {other.folder: 1}, other, rival_of=ours.name))
    return both
