"""The versions that readers and jobs use. Their replicas stay, whatever happens to the name."""

from collections import defaultdict
from collections.abc import Hashable

from cdcnet.specs.dataset import Contents


class Pins:
    """A user is a client's link, or a job's id."""

    def __init__(self) -> None:
        self._by_user: dict[Hashable, dict[str, Contents]] = defaultdict(dict)

    @property
    def versions(self) -> dict[str, Contents]:
        """They go by their folders."""
        return {folder: one for some in self._by_user.values() for folder, one in some.items()}

    def add(self, user: Hashable, contents: Contents) -> None:
        self._by_user[user][contents.folder] = contents

    def release(self, user: Hashable) -> set[str]:
        """Returns the folders of which it was the last user."""
        return self._by_user.pop(user, {}).keys() - self.versions.keys()
