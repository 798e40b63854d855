"""A client of boto3, with the user's usual settings and none of boto3's retries."""

from functools import cache
from typing import Any

import boto3
import botocore.session
from botocore.config import Config

from cdcnet.base.limits import STORE_ATTEMPTS, STORE_CONNECTIONS, STORE_SILENCE_S


@cache
def _loader() -> Any:
    """Sessions share it, as reading the description of S3 takes a tenth of a second."""
    return botocore.session.Session().get_component("data_loader")


def new_client() -> tuple[Any, int]:
    """Also returns how often a request may be tried. Settings and keys are read anew each time."""
    session = botocore.session.Session()
    session.register_component("data_loader", _loader())
    config = Config(
        connect_timeout=STORE_SILENCE_S,
        read_timeout=STORE_SILENCE_S,
        max_pool_connections=STORE_CONNECTIONS,
        retries={"total_max_attempts": 1, "mode": "standard"},
    )
    client = boto3.Session(botocore_session=session).client("s3", config=config)
    return client, int(session.get_config_variable("max_attempts") or STORE_ATTEMPTS)
