"""The process's one client of boto3, with the user's settings and none of boto3's retries."""

import os
import threading
import time
from contextlib import suppress
from functools import cache, lru_cache
from math import inf
from typing import Any, NamedTuple

import boto3
import botocore.session
from botocore.config import Config

from cdcnet.base.limits import MAX_RUNNING_JOBS, STORE_ATTEMPTS, STORE_CONNECTIONS, STORE_SILENCE_S

_ROLE_ATTEMPTS = 3  # botocore would give an instance's role one try of a second.
_UNSIGNED_S = 60  # Credentials that were not found are looked for again after this long.
_FILES = {"AWS_CONFIG_FILE": "~/.aws/config", "AWS_SHARED_CREDENTIALS_FILE": "~/.aws/credentials"}
_CONNECTING = threading.Lock()  # boto3's sessions are not made for threads.


class Connection(NamedTuple):
    client: Any
    most_attempts: int  # A request may be tried so often.
    valid_until: float = inf

    @property
    def lacks_credentials(self) -> bool:
        return self.valid_until < inf


def connection() -> Connection:
    """It is made anew when the settings have changed, and in a forked process."""
    settings: list[object] = [os.getpid()]
    settings += sorted(one for one in os.environ.items() if one[0].startswith("AWS_"))
    for variable, usual in _FILES.items():
        with suppress(OSError):
            settings.append(os.stat(os.path.expanduser(os.getenv(variable, usual))).st_mtime_ns)
    with _CONNECTING:
        if _connect(*settings).valid_until < time.monotonic():
            _connect.cache_clear()
        return _connect(*settings)


@cache
def _loader() -> Any:
    """Sessions share it, as reading the description of S3 takes a tenth of a second."""
    return botocore.session.Session().get_component("data_loader")


@lru_cache(maxsize=1)
def _connect(*settings: object) -> Connection:
    """With no credentials, requests go unsigned, as a public bucket takes them."""
    session = botocore.session.Session()
    session.register_component("data_loader", _loader())
    if session.get_config_variable("metadata_service_num_attempts") == 1:
        session.set_config_variable("metadata_service_num_attempts", _ROLE_ATTEMPTS)
    wants_unsigned = os.getenv("AWS_NO_SIGN_REQUEST", "").lower() in ("1", "true", "yes")
    is_lacking = not (wants_unsigned or session.get_credentials())
    config = Config(
        connect_timeout=STORE_SILENCE_S,
        read_timeout=STORE_SILENCE_S,
        max_pool_connections=STORE_CONNECTIONS * MAX_RUNNING_JOBS,
        retries={"total_max_attempts": 1, "mode": "standard"},
        **{"signature_version": botocore.UNSIGNED} if wants_unsigned or is_lacking else {},
    )
    return Connection(
        boto3.Session(botocore_session=session).client("s3", config=config),
        int(session.get_config_variable("max_attempts") or STORE_ATTEMPTS),
        time.monotonic() + _UNSIGNED_S if is_lacking else inf,
    )
