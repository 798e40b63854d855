"""`cdcctl shuffle` against GNU shuf on 1 GB of JSON Lines, file to file: shuffle.py FOLDER

Whole commands run in turns, and each figure is the median.
"""

import filecmp
import json
import random
import sys
from pathlib import Path

from tables import BIN, peak_rss, race

SIZE = 10**9
MOST_WORDS = {"short": 12, "long": 130, "documents": 1200}


def make(path, most_words):
    seeded = random.Random(0)
    words = ["".join(seeded.choices("etaoinshrdlu", k=seeded.randint(2, 10))) for _ in range(9999)]
    texts = [
        json.dumps(" ".join(seeded.choices(words, k=seeded.randint(1, most_words))))
        for _ in range(20_000)
    ]
    with path.open("w") as file:
        number = size = 0
        while size < SIZE:
            size += file.write(f'{{"id": {number}, "text": {seeded.choice(texts)}}}\n')
            number += 1


def count_lines(path):
    with path.open("rb") as file:
        return sum(1 for _ in file)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    ours, bounded, theirs = (folder / f"{name}.jsonl" for name in ("ours", "bounded", "theirs"))
    for name in sys.argv[2:] or MOST_WORDS:
        if not (source := folder / f"{name}.jsonl").exists():
            make(source, MOST_WORDS[name])
        print(f"lines of {SIZE / count_lines(source):.0f} bytes", flush=True)
        shuffle = [BIN / "cdcctl", "shuffle", source, "--seed", "1", "-o"]
        entries = {
            "cdcnet": (ours, [*shuffle, ours]),
            "shuf": (theirs, ["shuf", source, "-o", theirs]),
            "cdcnet, --memory 256MB": (bounded, [*shuffle, bounded, "--memory", "256MB"]),
        }
        seconds = race(entries)
        peaks = ", ".join(f"{peak_rss(command) / 1e6:.0f}" for _, command in entries.values())
        print(f"  {seconds['cdcnet'] / seconds['shuf']:.2f} times shuf's; peak RSS {peaks} MB")
        assert filecmp.cmp(ours, bounded, shallow=False)
        for output in (ours, bounded, theirs):
            output.unlink()
