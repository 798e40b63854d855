"""One node's copy of every manifest. What a full disk cannot take waits in memory."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from cdcnet.base import files
from cdcnet.base.errors import JobError
from cdcnet.model.dataset import Manifest, includes
from cdcnet.model.fields import is_name
from cdcnet.proto.stored.manifest import decode_manifest, encode_stored

log = logging.getLogger("cdcnet")


def rivals_first(manifest: Manifest) -> bool:
    """Else a name's new version could hide its rival before that has a name of its own."""
    return manifest.rival_of is None


class ManifestStore:
    """One thread at a time may change it. Its attributes are replaced whole, so any may read."""

    def __init__(self, root: Path) -> None:
        self.folder = root / "manifests"
        self.manifests: dict[str, Manifest] = {}
        self.unsaved: frozenset[str] = frozenset()
        self.damaged: dict[str, bytes] = {}  # what is left of each

    def load(self, addresses: Sequence[str]) -> None:
        for path in sorted(self.folder.glob("*.json")):
            data = b""
            try:
                manifest = decode_manifest(data := path.read_bytes(), addresses)
                if manifest.name != path.stem:
                    raise JobError(f"it is the manifest of {manifest.name}")
            except (JobError, OSError) as error:
                log.error("%s: %s; another node's copy will replace it", path, error)
                if is_name(path.stem):
                    self.damaged[path.stem] = data
            else:
                self.manifests[manifest.name] = manifest
                if data != encode_stored(manifest):  # it has been migrated
                    self.unsaved |= {manifest.name}

    def named_folders(self) -> set[str]:
        return {one.contents.folder for one in self.manifests.values() if one.contents}

    def accept(self, manifest: Manifest) -> None:
        """Only a version that includes the present one may take its place."""
        name, present = manifest.name, self.manifests.get(manifest.name)
        if not present or (
            manifest.version != present.version and includes(manifest.version, present.version)
        ):
            self.unsaved |= {name}
            self.manifests = self.manifests | {name: manifest}
            self.damaged = {other: left for other, left in self.damaged.items() if other != name}

    def forget_history(self, run: str) -> None:
        """Make each dataset a first version by `run`, with no record of any removal."""
        for name, manifest in self.manifests.items():
            if not manifest.contents:
                self._path(name).unlink(missing_ok=True)
        files.sync(self.folder)
        self.manifests = {
            name: Manifest(name, {run: 1}, manifest.contents, rival_of=manifest.rival_of)
            for name, manifest in self.manifests.items()
            if manifest.contents
        }
        self.unsaved = frozenset(self.manifests)
        self.save()

    def reread(self) -> None:
        """Find the manifests that have gone bad on disk since they were written."""
        for name in sorted(self.manifests.keys() - self.unsaved):
            with suppress(OSError):
                if self._path(name).read_bytes() == encode_stored(self.manifests[name]):
                    continue
            log.warning("%s is missing or damaged; writing it again", self._path(name))
            self.unsaved |= {name}

    def save(self) -> None:
        waiting = [self.manifests[name] for name in sorted(self.unsaved)]
        for manifest in sorted(waiting, key=rivals_first):
            files.replace_durably(self._path(manifest.name), encode_stored(manifest))
            self.unsaved -= {manifest.name}

    def _path(self, name: str) -> Path:
        return self.folder / f"{name}.json"
