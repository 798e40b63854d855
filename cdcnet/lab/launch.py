"""Start the lab in namespaces of its own, which take everything with them when they end."""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from cdcnet.base.errors import ClusterError
from cdcnet.base.scratch import scratch_folder
from cdcnet.lab.network import Topology

_PACKAGES = {
    "unshare": "util-linux",
    "nsenter": "util-linux",
    "mount": "mount",
    "ip": "iproute2",
    "tc": "iproute2",
}
_NAMESPACES = ["--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]


def _search_path() -> str:
    """This installation's commands first; an ordinary user's PATH often lacks the sbin folders."""
    return os.pathsep.join(
        [str(Path(sys.executable).parent), os.environ.get("PATH", os.defpath), "/usr/sbin:/sbin"]
    )


def unshare_command(needs_nftables: bool = False) -> list[str]:
    """The prefix that enters new namespaces. Raises ClusterError with what this machine lacks."""
    for tool, package in (_PACKAGES | ({"nft": "nftables"} if needs_nftables else {})).items():
        if not shutil.which(tool, path=_search_path()):
            raise ClusterError(
                f"the lab needs the command `{tool}`", f"install the package {package}"
            )
    unshare, complaint = shutil.which("unshare", path=_search_path()) or "", ""
    # Root stays out of a user namespace if it can, as other users' files would be closed to it.
    for user in ((), ("--map-root-user",))[os.geteuid() != 0 :]:
        command = [unshare, *user, *_NAMESPACES]
        trial = subprocess.run([*command, "/bin/sh", "-c", ":"], text=True, capture_output=True)
        if trial.returncode == 0:
            return command
        complaint = trial.stderr.strip()
    raise ClusterError(
        f"the lab needs user namespaces, or root ({complaint})",
        "allow them with the sysctls user.max_user_namespaces, kernel.unprivileged_userns_clone=1 "
        "or kernel.apparmor_restrict_unprivileged_userns=0, or use sudo",
    )


def run_lab(topology: Topology, daemon_arguments: Sequence[str], command: Sequence[str]) -> int:
    """Run a command on the master's host, and return its exit status."""
    unshare = unshare_command(topology.needs_nftables)
    watched, held = os.pipe()
    with scratch_folder() as folder, open(held, "wb") as lifeline:
        plan = {
            "topology": asdict(topology),
            "daemon": list(daemon_arguments),
            "folder": str(folder),
            "lifeline": watched,
        }
        lab = subprocess.Popen(
            [
                *unshare,
                sys.executable,
                "-P",
                "-m",
                "cdcnet.lab.supervisor",
                json.dumps(plan),
                *command,
            ],
            pass_fds=[watched],
            env=os.environ | {"PATH": _search_path()},
        )
        os.close(watched)
        try:
            return lab.wait()
        finally:
            lifeline.close()
            while lab.returncode is None:
                with suppress(KeyboardInterrupt):
                    lab.wait()
