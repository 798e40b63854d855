"""A disk that knows what has been synced, and may lose all the rest in a power cut."""

import os
import shutil
import stat

_MOST_PINNED = 100


def contents_of(folder):
    return {
        path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }


def write_contents(folder, contents):
    for path, data in contents.items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_bytes(data)


class _Inode:
    """A file with its bytes, or a folder with its entries, as of its last sync."""

    def __init__(self, path, is_folder):
        self.synced = {} if is_folder else b""
        self.pin = os.open(path, os.O_PATH)  # so that no other file gets its number


class Disk:
    """Syncing a file keeps its bytes, and only syncing its folder keeps its name."""

    def __init__(self, path):
        self.path = path
        self.fault = None  # full, read-only or hung
        self._inodes = {}

    def __del__(self):
        self._forget(list(self._inodes))

    def mount(self):
        """What was put on it before its first use is there for good."""
        if not self._inodes:
            self.path.mkdir(exist_ok=True)
            for path in [self.path, *self.path.rglob("*")]:
                self.sync(path)

    def sync(self, path):
        if path.is_dir():
            self._inode(path).synced = {one.name: self._inode(one) for one in path.iterdir()}
        else:
            self._inode(path).synced = path.read_bytes()
        if len(self._inodes) > _MOST_PINNED:
            self._forget([n for n, one in self._inodes.items() if not os.fstat(one.pin).st_nlink])

    def lose_unsynced(self, random):
        """The kernel may have written any of it anyway."""
        self.mount()
        luck, root = random.choice([0, 0, 0.5]), self._inode(self.path)
        for path in [self.path, *sorted(self.path.rglob("*"))]:
            if random.random() < luck:
                self.sync(path)
        shutil.rmtree(self.path)
        self._forget(list(self._inodes))
        self._write(self.path, root)
        self.mount()

    def _inode(self, path):
        status = path.stat()
        if status.st_ino not in self._inodes:
            self._inodes[status.st_ino] = _Inode(path, stat.S_ISDIR(status.st_mode))
        return self._inodes[status.st_ino]

    def _forget(self, numbers):
        for number in numbers:
            os.close(self._inodes.pop(number).pin)

    def _write(self, path, inode):
        if isinstance(inode.synced, bytes):
            path.write_bytes(inode.synced)
            return
        path.mkdir()
        for name, entry in sorted(inode.synced.items()):
            self._write(path / name, entry)
