import re
import shutil
import subprocess
from pathlib import Path

import pytest

from harness import BIN, cdcctl, skip_unless_ci


@pytest.fixture
def units(tmp_path):
    """The shipped units, pointed at this installation."""
    if not shutil.which("systemd-analyze"):
        skip_unless_ci("systemd-analyze is not installed")
    cdcctl("deploy-files", "deploy")
    for unit in Path("deploy/systemd").glob("*.service"):
        text = unit.read_text().replace(
            "/opt/cdcnet/bin/cdcnet-tc", f"{tmp_path}/deploy/tc/cdcnet-tc"
        )
        unit.write_text(text.replace("/opt/cdcnet/bin", str(BIN)))
    return tmp_path / "deploy/systemd"


def test_the_units_verify(units):
    names = [units / "cdcnetd.service", units / "cdcnet-cap@eth0.service"]
    done = subprocess.run(["systemd-analyze", "verify", *names], capture_output=True, text=True)
    assert done.returncode == 0 and "cdcnet" not in done.stderr, done.stderr


def test_the_daemon_is_sandboxed(units):
    rating = subprocess.check_output(
        ["systemd-analyze", "security", "--offline=true", units / "cdcnetd.service"], text=True
    )
    assert float(re.search(r"exposure level for \S+ (\d+\.\d)", rating)[1]) <= 3.0
