"""Fuzz one target of tests/parsers.py with atheris: fuzz.py TARGET [libFuzzer's flags]"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import atheris

sys.path.insert(0, str(Path(__file__).parents[1]))
with atheris.instrument_imports(include=["cdcnet", "parsers"]):
    import parsers

if __name__ == "__main__":
    target = getattr(parsers, sys.argv.pop(1))
    with tempfile.TemporaryDirectory() as corpus:
        Path(corpus, "seed").write_bytes(parsers.TARGETS[target])
        atheris.Setup([*sys.argv, "-max_len=600", corpus], partial(parsers.survive, target))
        atheris.Fuzz()
