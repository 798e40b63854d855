import shutil
from importlib.resources import files
from pathlib import Path

import click

from cdcnet.base.errors import InputError
from cdcnet.cli import flags


@click.command(
    "deploy-files",
    epilog="Example: cdcctl deploy-files files && sudo files/tc/cdcnet-tc apply eth0",
)
@click.argument("folder", type=flags.PATH)
def command(folder: str) -> None:
    """Copy out the files for tc, systemd, Ansible and EC2."""
    if Path(folder).exists():
        raise InputError(f"{folder} exists", "name a new folder")
    shutil.copytree(str(files("cdcnet.deploy")), folder, ignore=shutil.ignore_patterns("__*"))
    Path(folder, "tc", "cdcnet-tc").chmod(0o755)
