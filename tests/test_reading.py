"""Ordinary tables that are easy to misread. Each comes out right, or is refused with the flag."""

import json
import os
import random
from pathlib import Path

import pytest

import cdcnet

import oracle
from harness import cdcctl, cdcctl_json, sort_bytes

VCF_TOP = "".join(f'##contig=<ID=c{n},note="a, b">\n' for n in range(300)) + "#CHROM\tPOS\n"
# Each is a file's name, what stays on top, its rows, the arguments, and the order of the rows.
READABLE = {
    "lone quotes in TSV": (
        "a.tsv",
        "id\ttok\tpos\n",
        ['4\t"\tPUNCT', "1\tyes\tINTJ", '3\t"\tPUNCT', "2\tsaid\tVERB"],
        {"by": "id:number"},
        [1, 3, 2, 0],
    ),
    "a spreadsheet's line end in TSV": (
        "a.tsv",
        "id\tnote\tn\n",
        ['3\t"two\nlines"\t7', "1\tone\t8", '2\t"a ""b"""\t9'],
        {"by": "id:number"},
        [1, 2, 0],
    ),
    "a quote that TSV never closes": (
        "a.tsv",
        "id\ttitle\n",
        ['3\t"Night Train', "1\tDawn", "2\tNoon"],
        {"by": "id:number"},
        [1, 2, 0],
    ),
    "R's row names": (
        "a.tsv",
        '"ctl"\t"trt"\n',
        ['"geneZ"\t5\t9', '"geneA"\t7\t1', '"geneM"\t2\t3'],
        {"by": "1"},
        [1, 2, 0],
    ),
    "a name beside R's row names": (
        "a.tsv",
        '"ctl"\t"trt"\n',
        ['"geneZ"\t5\t9', '"geneA"\t7\t1', '"geneM"\t2\t3'],
        {"by": "ctl:number"},
        [2, 0, 1],
    ),
    "short rows with decimal commas": (
        "a.csv",
        "Name;Betrag;Notiz\n",
        ["c;9,50", "b;1,25", "a;3,75;bar", "d;2,00"],
        {"by": "1"},
        [2, 1, 0, 3],
    ),
    "one column with bars": (
        "a.csv",
        "genres\n",
        ["War|Drama", "Comedy", "Action|War", "Drama|Crime"],
        {},
        [2, 1, 3, 0],
    ),
    "a comment on top": (
        "a.csv",
        "# made by tool, version 2\nk,v\n",
        ["b,2", "a,1"],
        {"by": "1"},
        [1, 0],
    ),
    "nanoseconds": (
        "a.csv",
        "k,v\n",
        ["b,2024-01-01T00:00:00.000000900Z", "a,2024-01-01T00:00:00.000000100Z"],
        {"by": "v:date"},
        [1, 0],
    ),
    "Spark's escapes": (
        "a.csv",
        "note,n,m\n",
        [r'"6\" nail, steel",30,1', "glue,20,2", '"tape",5,3'],
        {"by": "n:number", "escape": "\\"},
        [2, 1, 0],
    ),
    "Spark's escapes, unannounced": (
        "a.csv",
        "note,n,m\n",
        [r'"6\" nail, steel",30,1', "glue,20,2", '"tape",5,3'],
        {"by": "n:number"},
        [2, 1, 0],
    ),
    "a backslash that ends a cell": (
        "a.csv",
        "path,n\n",
        ['"C:\\b\\",2', '"C:\\a\\",1'],
        {"by": "n:number"},
        [1, 0],
    ),
    "dollars": (
        "a.csv",
        "k,v\n",
        ['a,"$12,500"', "b,$950", 'c,"$1,200"'],
        {"by": "v:number"},
        [1, 2, 0],
    ),
    "months": ("a.csv", "k,v\n", ["b,2024-01", "a,2023-12"], {"by": "v:date"}, [1, 0]),
    "a timetable": (
        "a.csv",
        "trip,start\n",
        ["b,10:05:00", "a,9:30:00", "c,25:10:00"],
        {"by": "start:time"},
        [1, 0, 2],
    ),
    "chromosomes": (
        "a.tsv",
        "c\tp\n",
        ["chr10\t5", "chr2\t7", "chr1\t9"],
        {"by": "c:natural"},
        [2, 1, 0],
    ),
    "VCF": ("a.tsv", VCF_TOP, ["c2\t5", "c1\t7"], {"by": "#CHROM"}, [1, 0]),
    "fields between blanks": (
        "a.txt",
        "",
        ["alexis 3 y", "barney 1 q", "bob    2 x"],
        {"by": "2:number"},
        [1, 2, 0],
    ),
    "a table between blanks": (
        "a.csv",
        "name   n\n",
        ["alexis 30", "  bob\t4"],
        {"by": "n:number", "delimiter": "whitespace"},
        [1, 0],
    ),
    "a web server's log": (
        "a.log",
        "",
        [
            'h1 - - [02/Feb/2024:10:00:00 +0000] "GET /" 200',
            'h2 - - [30/Jan/2024:10:00:00 +0000] "GET /" 200',
            'h3 - - [30/Jan/2024:11:00:00 +0200] "GET /" 200',
        ],
        {"by": "4:date"},
        [2, 1, 0],
    ),
    "Hive's separator": (
        "a.csv",
        "",
        ["b\x012", "a\x011"],
        {"delimiter": "\x01", "no_header": True},
        [1, 0],
    ),
    "no header, as the user says": (
        "a.csv",
        "",
        ["zed,9,0.5", "amy,1,0.25", "bob,4,0.75"],
        {"by": "2", "no_header": True},
        [1, 2, 0],
    ),
    "the year first, as the user says": (
        "a.csv",
        "k,v\n",
        ["c,24/02/03", "b,24/01/15", "a,23/12/30"],
        {"by": "v:date", "date_order": "ymd"},
        [2, 1, 0],
    ),
    "nulls of the user's own": (
        "a.csv",
        "k,v\n",
        ["a,?", "b,7", "c,-999", "d,9"],
        {"by": "v:number:desc", "null": ["?", "-999"]},
        [3, 1, 0, 2],
    ),
    "other quotes": (
        "a.csv",
        "k,v\n",
        ["'b,c',2", "'a\nz',1"],
        {"by": "v:number", "quote": "'"},
        [1, 0],
    ),
    "no quotes": ("a.csv", "k,v\n", ['"b,2', '"a,1'], {"by": "v", "quote": "none"}, [1, 0]),
}


def ended(rows):
    return "".join(f"{row}\n" for row in rows)


@pytest.mark.parametrize("case", READABLE)
def test_a_readable_file_comes_out_in_order(two, case):
    name, top, rows, arguments, order = READABLE[case]
    Path(name).write_text(top + ended(rows))
    expected = top + ended(rows[index] for index in order)
    assert sort_bytes(two, name, **arguments)[0].decode() == expected


@pytest.mark.parametrize(("text", "arguments", "message"), [
    ("k,v\nz,1\ny,2\nc,3,x\nb,4,x\na,5,x\nd,6,x\n", {"by": "1"}, "line 4: .*--header-row"),
    ("word,count\nzoo,4\nthe,90\nfrequency,3\nmap,7\nant,2\n", {"by": "frequency"}, "no column"),
    ("zed,9,0.5\namy,1,0.25\nbob,4,0.75\n", {"by": "2"}, "line 1: .*looks like data.*--no-header"),
    ("b,1\na,2\n", {"by": "9", "header_row": 0}, "no column '9'; the rows have 2 columns"),
    ("k,v\nc,24/02/03\nb,24/01/15\na,23/12/30\n", {"by": "v:date"}, "line 2: .*--date-order"),
    ("k,price\na,1\n", {"by": "price:num"}, "no type 'num'.*text, number, date, time or natural"),
    ("k,v\na,1\n", {"no_header": True, "header_row": 1}, "contradict"),
])  # fmt: skip
def test_a_file_with_two_readings_or_none_is_refused(two, text, arguments, message):
    Path("a.csv").write_text(text)
    with pytest.raises(cdcnet.InputError, match=message):
        two.sort("a.csv", "out.csv", **arguments)
    assert os.listdir() == ["a.csv"]


def test_the_report_says_what_was_detected_and_dropped(six):
    Path("a.csv").write_text("k;v\nb;2,5\n# checked\n;\na;1,25\n")
    output, report = sort_bytes(six, "a.csv", by="v:number", comment="#")
    assert output == b"k;v\na;1,25\nb;2,5\n"
    assert report.read_as == (
        "csv in utf-8, ';' between cells, header in line 1; by column 'v' as number (a decimal "
        "comma); dropped 1 blank row and 1 comment"
    )
    assert report.notes == ["dropped 1 blank row", "dropped 1 comment"]


def test_the_order_of_the_files_does_not_change_their_reading(six):
    Path("1.csv").write_text("k,v\na,7\nb,900\n")
    Path("2.csv").write_text('k,v\nc,"1,250"\n')
    for files in (["1.csv", "2.csv"], ["2.csv", "1.csv"]):
        assert sort_bytes(six, files, by="v:number")[0] == b'k,v\na,7\nb,900\nc,"1,250"\n'


@pytest.mark.parametrize(("usual", "last", "by", "order"), [
    (["x;1.500", "y;20"], "z;1.000,5", "2:number", "yzx"),
    (["x;1.500", "y;20"], "z;3.25", "2:number", "xzy"),
    (["x;01/02/2024", "y;02/01/2024"], "z;13/01/2024", "2:date", "yzx"),
    (["x;01/02/2024", "y;02/01/2024"], "z;01/13/2024", "2:date", "xzy"),
])  # fmt: skip
def test_the_last_row_of_many_settles_the_reading(two, usual, last, by, order):
    rows = [row + ";" + "." * 100 for row in usual] * 25_000 + [last + ";."]
    Path("a.csv").write_text("k;v;filler\n" + ended(rows))
    expected = "k;v;filler\n" + ended(sorted(rows, key=lambda row: order.index(row[0])))
    assert sort_bytes(two, "a.csv", by=by)[0] == expected.encode()


def test_a_stray_quote_far_down_makes_all_of_a_tsv_file_unquoted(six):
    rows = [f"{n * 7919 % 50_000}\t{'w' * 80}\tx" for n in range(50_000)]
    rows[40_000:40_003] = ['50002\t"\tx', "50001\ty\tx", '50000\t"\tx']
    Path("a.tsv").write_text("id\ttok\tpos\n" + ended(rows))
    output, report = sort_bytes(six, "a.tsv", by="id:number")
    assert output.decode().split("\n")[1:-1] == sorted(rows, key=lambda row: int(row.split()[0]))
    assert "no quoting" in report.read_as


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "utf-32"])
def test_lines_in_wide_encodings_are_not_cut_inside_a_character(six, encoding):
    Path("a.txt").write_bytes("b\u010a\nc\na\u0a0a\n".encode(encoding))
    assert sort_bytes(six, "a.txt")[0] == "a\u0a0a\nb\u010a\nc\n".encode(encoding)


def test_fields_match_gnu_sort(six):
    seeded = random.Random(2)

    def line():
        fields = [seeded.choice(["a", "b", "ab", "\xe9"]), f"{seeded.uniform(-9, 9):.1f}", "rest"]
        return "".join(seeded.choice([" ", "\t", "   "]) + field for field in fields)

    Path("a.txt").write_text(ended(line() for _ in range(20_000)))
    expected = oracle.gnu_sort("-k1b,1", "-k2,2nr", "a.txt")
    assert sort_bytes(six, "a.txt", by=["1", "2:number:desc"])[0] == expected


def test_json_lines_sort_by_a_path(six):
    seeded = random.Random(3)
    records = [
        {"note": '"id": 0}\n', "id": -n, "user": {"tags": [seeded.choice("x\xe9\U0001f600")]}}
        for n in range(5000)
    ]
    for record in records[::2]:
        record["user"]["id"] = seeded.choice([None, seeded.randrange(99), seeded.random() * 99])
    lines = [json.dumps(record, ensure_ascii=seeded.random() < 0.5) for record in records]
    Path("a.jsonl").write_text(ended(lines))

    def key(line):
        user = json.loads(line)["user"]
        return user["tags"][0], user.get("id") is None, -(user.get("id") or 0)

    output = sort_bytes(six, "a.jsonl", by=["user.tags.0", "user.id:number:desc"])[0]
    assert output == ended(sorted(lines, key=key)).encode()
    assert sort_bytes(six, "a.jsonl")[0] == oracle.gnu_sort("a.jsonl")


@pytest.mark.parametrize(("name", "text", "by", "message"), [
    ("a.jsonl", '{"a": 1}\n{"a": 2\n', "a", "line 2: the line is not one JSON value"),
    ("a.jsonl", '{"a": 1}\n{"a": [2]}\n', "a", "line 2: 'a' is an object or an array"),
    ("a.jsonl", '{"a": 1}\n{"a": "x"}\n', "a:number", "line 2: 'x' in 'a' is not a number"),
    ("a.jsonl", '{"a": 1}\n', "b", "no line has a value at 'b'"),
    ("a.txt", "a,2\nb,1\n", "2", "no line has a field 2.*--format csv"),
    ("a.txt", "a 2\n", "size", "give a position"),
])  # fmt: skip
def test_lines_without_their_key_are_refused(six, name, text, by, message):
    Path(name).write_text(text)
    with pytest.raises(cdcnet.InputError, match=message):
        six.sort(name, by=by)


def test_generated_records_replace_nothing_unasked(six):
    Path("mine.txt").write_text("mine\n")
    Path("piped").write_text("b\na\n")
    for stdin, advice in (("piped", "write - to sort it"), (os.devnull, "or - for standard input")):
        with open(stdin) as stream:
            failure = cdcctl("sort", "-o", "mine.txt", code=2, stdin=stream)
        assert advice in failure.err and "give --size to generate" in failure.err
    with pytest.raises(cdcnet.InputError, match="empty"):
        six.sort(Path().glob("nothing*"), "mine.txt")
    assert Path("mine.txt").read_text() == "mine\n"
    Path("mine.kv16").write_text("mine\n")
    six.sort(None, "mine.kv16", size=2000)
    assert Path("mine.kv16").stat().st_size == 2000


def test_a_pipe_that_stays_open_is_not_waited_for(four):
    reading, writing = os.pipe()
    with open(reading), open(writing, "w"):
        flags = ["--peers", four.peers, "--scheme", "flcd", "--r", 2, "--size", "1MB"]
        assert cdcctl_json("sort", *flags, stdin=reading, timeout=60)["verified"]
