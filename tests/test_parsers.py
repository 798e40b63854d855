import struct

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cdcnet.base.errors import InputError, JobError, ProtocolError
from cdcnet.base.units import parse_rate, parse_size
from cdcnet.net.hosts import parse_hosts
from cdcnet.proto.framing import Frame, FrameDecoder, encode_frame
from cdcnet.proto.services import METHODS
from cdcnet.proto.stored.manifest import decode_manifest, encode_stored

import parsers

EDITS = st.lists(
    st.tuples(st.integers(0, 400), st.integers(0, 3), st.binary(max_size=4)), max_size=4
)
HOSTS = "# the master\nAlpha.example:7000\n\n10.0.0.2 slots=4  # caf\xe9\n[::1]:9\n"


@pytest.mark.parametrize("target", parsers.TARGETS, ids=lambda target: target.__name__)
def test_only_our_own_errors_come_out(target):
    accepted = []

    @settings(max_examples=60)
    @given(EDITS, st.none() | st.binary(max_size=120))
    def attempt(edits, noise):
        data = bytearray(parsers.TARGETS[target] if noise is None else noise)
        for place, removed, inserted in edits:
            place %= len(data) + 1
            data[place : place + removed] = inserted
        accepted.append(parsers.survive(target, bytes(data)))

    attempt()
    assert any(accepted), "no input got past the parser's first check"


@pytest.mark.parametrize("step", [1, 7, 10_000])
def test_frames_survive_any_cutting(step):
    bundle = "0123456789ab-1", 3, memoryview(b"payload")
    sent = [parsers.ENQUEUE, METHODS["bundle"].request(*bundle), Frame("", True, answers=2)]
    data = b"".join(part for frame in sent for part in encode_frame(frame))
    first, second, third = parsers.feed(FrameDecoder(), data, step)
    assert METHODS["enqueue"].arguments_in(first)[0].request == parsers.SUBMIT
    assert (METHODS["bundle"].arguments_in(second), third) == (bundle, sent[2])


def framed(header, version=4, header_bytes=None, body_bytes=0):
    return struct.pack("!4sHII", b"cdcn", version, header_bytes or len(header), body_bytes) + header


def call(name, *arguments, body=b""):
    return framed(msgpack.packb([name, arguments, 1, 0]), body_bytes=len(body)) + body


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (framed(b"x", version=1), "protocol version 1, and this end 4"),
        (framed(b"", header_bytes=2**25 + 1), "size limit"),
        (framed(b"x", body_bytes=2**29 + 1), "size limit"),
        (framed(b"\x91" * 100_000), "malformed"),
        (call("number_records", "x", [], [[[[0]]]]), "at most length 2"),
        (framed(b"\xdd\xff\xff\xff\xff"), "malformed"),
        (call("list_datasets", body=b"x"), "takes none"),
        (call("look_up", "../x"), "matching regex"),
        (call("seal", "/etc", "..", "x"), "matching regex"),
        (call("read", "0123456789ab-1", 0, 0, 2**24 + 1, "none", None), "<= 16777216"),
        (b"GET / HTTP/1.1\r\n", "does not speak"),
    ],
    ids=range(11),
)
def test_a_frame_past_a_limit_is_refused(data, message):
    with pytest.raises(ProtocolError, match=message):
        parsers.frames(data)


def test_a_manifest_is_checked_and_versioned():
    stored = encode_stored(parsers.MANIFEST)
    assert decode_manifest(stored) == parsers.MANIFEST
    with pytest.raises(JobError, match="checksum"):
        decode_manifest(stored.replace(b'"run":7', b'"run":8'))
    # Whether a later release wrote it is for the data folder's own version to say.
    with pytest.raises(JobError, match="damaged: its version is 5"):
        decode_manifest(stored.replace(b'{"version":4', b'{"version":5'))


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_hosts_list_reads_the_same_however_it_was_saved(encoding, line_end):
    hosts = parse_hosts(HOSTS.replace("\n", line_end).encode(encoding), "hosts.txt")
    assert list(map(str, hosts.nodes)) == ["alpha.example:7000", "10.0.0.2:7460", "[::1]:9"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("b:99999", "line 2.*port"),
        ("b c", "line 2.*one host"),
        ("::1", "line 2.*brackets"),
        ("10.0.0.256", "line 2"),
        ("0.0.0.0", "line 2.*reach it"),
        ("A:7460", "line 2: a:7460 is already on line 1"),
        ("", "lists 1 hosts"),
        ("b weight=0", "line 2.*from 0.001"),
        ("b weight=1,5", "line 2.*like 2 or 0.5"),
        ("b weight=nan", "line 2.*like 2 or 0.5"),
        ("b wieght=2", "line 2.*weight=NUMBER and zone=NAME"),
        ("b zone=", "line 2.*like zone=rack-1"),
        ("b zone=x zone=y", "line 2.*twice"),
        ("b zone=x\nc", "line 3.*give every worker a zone"),
    ],
)
def test_a_bad_hosts_line_is_named(line, message):
    with pytest.raises(InputError, match=message):
        parse_hosts(f"a\n{line}\n".encode(), "hosts.txt")


def test_sizes_and_rates():
    assert [parse_size(text) for text in ("240MB", "1.2gb", "64 MiB", "7", 9)] == [
        240 * 10**6,
        12 * 10**8,
        2**26,
        7,
        9,
    ]
    assert [parse_rate(text) for text in ("100mbit", "2.5Gbit")] == [10**8, 25 * 10**8]
    # To tc, mbps is megabytes, so it is not guessed at.
    for parse, text in (
        (parse_size, "-1"),
        (parse_size, "3 bits"),
        (parse_rate, "100mbps"),
        (parse_rate, "0bit"),
    ):
        with pytest.raises(InputError, match="write it like"):
            parse(text)


def test_labels_come_in_any_order_and_leave_the_list_the_same():
    hosts = parse_hosts(
        b"m\na slots=4 Zone = East\tweight=1.5\nb weight=.5 zone=west\nc zone=east", ""
    )
    labels = hosts.labels_of(hosts.workers)
    assert (labels.weights, labels.zones) == ((3, 1, 2), (0, 1, 0))
    assert hosts.digest == parse_hosts(b"m\na\nb\nc", "").digest
