"""What people see in a terminal of 80 columns."""

import os
import pty
import re
import signal
import subprocess
import termios
from contextlib import suppress
from pathlib import Path

import pytest

from cdcnet.cli.main import cdcctl as group

from harness import BIN, cdcctl


def in_a_terminal(*words):
    """Its lines, without the progress bar."""
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    environment = {name: text for name, text in os.environ.items() if name != "COLUMNS"}
    command, shown = [BIN / "cdcctl", *map(str, words)], b""
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, env=environment):
        os.close(theirs)
        with open(ours, "rb", buffering=0) as screen, suppress(OSError):
            while more := screen.read(4096):
                shown += more
    lines = re.sub(r"\x1b\[[\d;?]*[a-zA-Z]", "", shown.decode()).split("\r\n")
    lines = [line.rpartition("\r")[2] for line in lines]
    return [line for line in lines if line and not line.startswith("job ")]


def test_a_plain_sort_says_one_line():
    Path("prices.csv").write_text("item,price\ntea,12\ngin,3\n")
    *rows, said = in_a_terminal("sort", "prices.csv", "--by", "price:number")
    assert rows == ["item,price", "gin,3", "tea,12"]
    assert said.startswith("Sorted 2 records in") and len(said) <= 80


def test_a_report_fits_and_shows_gains_only_where_they_mean_something(four):
    flags = ["--peers", four.peers, "--scheme", "lmya", "--r", 2, "--max-r", 2]
    lines = in_a_terminal("sort", "--size", "2MB", *flags)
    assert max(map(len, lines)) <= 80 and any("from replication" in line for line in lines)
    assert "gain" not in cdcctl("sort", "--size", "100B", *flags).out


def test_plan_leads_with_the_best_few():
    flags = ["--workers", 16, "--size", "1.2GB", "--network", "shared", "--rate", "100mbit"]
    lines = cdcctl("plan", *flags).out.splitlines()
    assert lines[0].startswith("Recommended") and len(lines) <= 12
    gains = [float(gain) for gain in re.findall(r"([\d.]+)x", "\n".join(lines))]
    assert gains[1:] == sorted(gains[1:], reverse=True) and (gains[0] > 8, gains[-1]) == (True, 1)
    assert len(cdcctl("plan", *flags, "--all").out.splitlines()) > 49
    for more in (flags, ["--workers", 40], ["--weights", "2:1:1:2:1:1:1.5", "--zones", 3]):
        assert max(map(len, cdcctl("plan", *more).out.splitlines())) <= 80


@pytest.mark.parametrize("command", [[], *([name] for name in group.list_commands(None))], ids=str)
def test_help_fits_and_cuts_nothing_off(command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    lines = cdcctl(*command, "--help").out.splitlines()
    assert max(map(len, lines)) <= 80
    assert not [line for line in lines[1:] if re.search(r"\w\.\.\.$", line)]
    blocks = "\n".join(lines).split("\n\n")
    assert max(len(re.findall(r"^  -", block, re.MULTILINE)) for block in blocks) <= 10


@pytest.mark.parametrize(
    ("flag", "ours"),
    [("-r", "--reverse"), ("-k2", "--by"), ("-t,", "--delimiter"), ("-nr", ":number")],
)
def test_the_flags_of_sort_point_to_ours(flag, ours):
    assert ours in cdcctl("sort", flag, "in.txt", code=2).err


def test_plan_says_which_flag_made_no_difference():
    assert "--upload made no difference" in cdcctl("plan", "--workers", 4, "--upload").err


@pytest.mark.parametrize("words", ["sort in.txt", "plan --workers 200 --json"])
def test_a_closed_pipe_ends_it_as_it_does_sort(words, tmp_path):
    Path("in.txt").write_text("line\n" * 200_000)
    Path("temp").mkdir()
    environment = os.environ | {"CDCNET_TEMP_DIR": str(tmp_path / "temp")}
    pipes = dict.fromkeys(["stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([BIN / "cdcctl", *words.split()], env=environment, **pipes) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", -signal.SIGPIPE)
    assert not os.listdir("temp")
