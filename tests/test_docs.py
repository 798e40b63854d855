"""The manual's examples, as they stand there."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from harness import BIN, ROOT, cdcctl

BLOCKS = re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs/api.md").read_text(), re.DOTALL)


def block(language, containing):
    (found,) = [code for kind, code in BLOCKS if kind == language and containing in code]
    return found


def shell(script):
    environment = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}
    return subprocess.check_output(["sh", "-ec", script], env=environment, text=True)


@pytest.fixture
def installed_scheme(tmp_path, monkeypatch):
    """What pip would leave for the example's package."""
    groups = tomllib.loads(block("toml", "cdcnet.schemes"))["project"]["entry-points"]
    entries = [f"{name} = {target}\n" for name, target in groups["cdcnet.schemes"].items()]
    Path("example-1.dist-info").mkdir()
    Path("example-1.dist-info/METADATA").write_text("Name: example\nVersion: 1\n")
    Path("example-1.dist-info/entry_points.txt").write_text("[cdcnet.schemes]\n" + "".join(entries))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    module = Path("all_but_one.py")
    module.write_text(block("python", "all_but_one.py"))
    return module


def test_the_api_example():
    printed = subprocess.check_output([sys.executable, "-c", block("python", "cdcnet.local")])
    assert printed.startswith((b"100000 0.5", b"100000 0.49"))


def test_the_job_example():
    Path("jobs").mkdir()
    Path("jobs/totals.py").write_text(block("python", "jobs/totals.py"))
    shell(block("sh", "run totals"))
    assert sorted(Path("totals.tsv").read_text().splitlines()) == ["north\t3", "south\t5"]


def test_the_scheme_example(installed_scheme):
    printed = shell(block("sh", "all-but-one"))
    assert re.search(r"all-but-one +3 +1/12", printed) and "0.0833 in theory" in printed
    assert "vs no-coding" in printed


def test_an_installed_scheme_that_cannot_be_decoded_is_refused(installed_scheme):
    code = installed_scheme.read_text().replace(
        "return Design.from_lists", "made = Design.from_lists"
    )
    installed_scheme.write_text(code + "    made.routes[0, 1] = 0\n    return made\n")
    failure = cdcctl("sort", "--local", 4, "--scheme", "all-but-one", code=2)
    assert "all-but-one" in failure.err and "not decodable" in failure.err


def test_every_link_leads_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
                assert anchor in [h.lower().replace(" ", "-") for h in headings], (page, anchor)
