"""`make lint` checks the layers as they are written. This checks what is really loaded."""

import subprocess
import sys


def test_the_protocol_loads_only_the_layers_below_it():
    code = "import sys, cdcnet.proto.services; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    packages = {name.split(".")[1] for name in modules if name.startswith("cdcnet.")}
    assert packages == {"proto", "model", "base"}
