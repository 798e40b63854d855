"""Objects in S3, as a job reads and writes them. None of these holds a credential."""

from typing import NamedTuple

from cdcnet.model.fields import Size


class ListedObject(NamedTuple):
    """One version of an object."""

    url: str
    size: Size
    etag: str


class Upload(NamedTuple):
    """An object that is written in parts."""

    url: str
    mark: str
    id: str = ""  # The store gives it when the upload starts.
    etags: tuple[str, ...] = ()  # Each part has one, once all are sent.
