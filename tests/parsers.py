"""A way to feed arbitrary bytes to each parser and kernel. Only a CdcError may come out.

test_parsers.py drives these with hypothesis, and long/fuzz.py with atheris.
"""

import bz2
import gzip
import lzma
import struct
import tempfile
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import xxhash
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from cdcnet import _xor
from cdcnet.base import blocks, zstd
from cdcnet.base._spans import Spans, copy, gather
from cdcnet.base.errors import CdcError, ProtocolError
from cdcnet.base.replica_files import StoredChunk
from cdcnet.base.spool import Spool
from cdcnet.base.threads import ONE_THREAD
from cdcnet.client.epochs import _dealing
from cdcnet.engine import _sort
from cdcnet.engine._partition import Assigner
from cdcnet.engine.operations.random_order import RandomOrderSpec
from cdcnet.formats import _fields, _keyed
from cdcnet.formats._records import Layout, Tally
from cdcnet.formats.csv._scan import Scanner
from cdcnet.formats.keys import _encode, _hash
from cdcnet.formats.parquet import _rows
from cdcnet.formats.pieces import HeldFiles
from cdcnet.io import _indexed
from cdcnet.io.sinks import unpack_sink
from cdcnet.io.sinks.dataset import DatasetSink
from cdcnet.io.sources import unpack_source
from cdcnet.io.sources.shared import FileSource
from cdcnet.model import requests
from cdcnet.model.dataset import Contents, Manifest, Slot, StoredFile
from cdcnet.model.design import DesignSpec
from cdcnet.model.format_settings import CsvSettings, Dialect
from cdcnet.model.job import Job
from cdcnet.model.options import ReadOptions, Settings
from cdcnet.model.records import Extent, FormatSpec, LongRecords
from cdcnet.net.hosts import parse_hosts
from cdcnet.proto import datagrams, file_chunks
from cdcnet.proto._bursts import Sealer
from cdcnet.proto._walk import walk_messages
from cdcnet.proto.framing import PROTOCOL_VERSION, FrameDecoder, encode_frame
from cdcnet.proto.multicast import Endpoint
from cdcnet.proto.rate import Pacer
from cdcnet.proto.services import METHODS
from cdcnet.proto.stored.manifest import decode_manifest, encode_stored

from scratch import opened_files

KEY = bytes(32)
MANIFEST = Manifest(
    "sales",
    {"run": 7},
    Contents(
        folder="0123456789ab-1",
        format=FormatSpec("kv16"),
        padding=0,
        long_records=LongRecords(),
        wanted_design=DesignSpec("flcd", 3, 2),
        wanted_copies=2,
        design=DesignSpec("uncoded", 1, 1),
        tables=None,
        slots=(Slot("ba9876543210", "a:7460"),),
        files=(StoredFile(0, 20, 2**64 - 1, (0,)),),
    ),
)
SUBMIT = requests.Submit(
    Job(
        "sort caf\udce9",
        FileSource(9, [Extent("/caf\udce9", 10, 2, b"\n")], "f").packed(),
        FormatSpec("csv", by=("a",), header=b"a\n", table=CsvSettings(Dialect(","))),
        RandomOrderSpec(7).packed(),
        DatasetSink("out", 2).packed(),
        Settings(shares=(1, 2, 2)),
    )
)


ENQUEUE = METHODS["enqueue"].request(requests.Order("0123456789ab", SUBMIT))


def feed(decoder, data, step):
    frames = []
    while data:
        space = decoder.space()
        count = min(len(space), len(data), step)
        space[:count], data = data[:count], data[count:]
        frames += filter(None, [decoder.filled(count)])
    return frames


def frames(data):
    for frame in feed(FrameDecoder(), data, 64):
        arguments = METHODS[frame.name].arguments_in(frame) if frame.name in METHODS else ()
        if frame.name == "enqueue" and isinstance(request := arguments[0].request, requests.Submit):
            unpack_source(request.job.source)
            unpack_sink(request.job.sink)


def headers(data):
    frames(struct.pack("!4sHII", b"cdcn", PROTOCOL_VERSION, len(data), 0) + data)


def datagram(data):
    """As it is, and sealed with the right key, as by a peer with a bug."""
    endpoint = Endpoint(KEY, 0, 3, {0: [0, 1, 2], 5: [0, 1]}, 200, Pacer(1, None))
    endpoint.offer(0, {0: memoryview(bytes(500)), 5: memoryview(b"x")})
    sealer = Sealer(AESGCM(KEY), 1)
    for now, plain in enumerate(data.split(b"||")[:8]):
        for burst, step in ((plain, 50), (sealer.seal(plain) * 2, len(plain) + 21)):
            endpoint.receive(burst, np.array([[0, len(burst), step, now]], float), now)
        list(endpoint.transmit(lambda now=now: now))


def manifest(data, version=2):
    with suppress(CdcError):
        decode_manifest(data)
    decode_manifest(
        b'{"version":%d,"xxh3":"%s","manifest":%s}'
        % (version, xxhash.xxh3_64_hexdigest(data).encode(), data)
    )


def manifest_1(data):
    manifest(data, version=1)


def hosts(data):
    parse_hosts(data, "hosts.txt")


def _file(data, options, columns=()):
    """From the file to the output, as the client and one worker would."""
    with tempfile.TemporaryDirectory() as folder, closing(Spool(Path(folder), 1 << 20)) as spool:
        Path(folder, "in").write_bytes(data)
        opened = opened_files([f"{folder}/in"], options, Path(folder))
        records = opened.inspector.with_columns(opened.codec, columns) if columns else opened.codec
        with opened.open() as reader:
            whole = range(reader.size)
            opened.codec.divide(reader, np.array([0, reader.size // 2, reader.size]))
            source = records.piece_reader(reader, HeldFiles([whole], spool, ONE_THREAD))
            source.prepare([whole], lambda: None)
            source.sample(whole[reader.size // 2 :], whole)
            raw = source.read(whole, whole, memoryview(bytearray(reader.size)))
            keyed = records.keyed(source.decode(0, raw))
            list(records.part(iter([keyed]), ONE_THREAD))
        assert opened.read_as.startswith(opened.codec.spec.name)


def _one_of(data, *choices):
    return choices[len(data) % len(choices)]


def csv(data):
    by = _one_of(data, (), ("a",), ("1:number",), ("2:date:desc",), ("b:natural",), ("2:time",))
    more = _one_of(data, {}, {}, {"comment": "#"}, {"escape": "\\"}, {"delimiter": "whitespace"})
    _file(data, ReadOptions("csv", by=by, **more))


def csv_parts(data):
    more = _one_of(data, {}, {"quote": "none"}, {"escape": "\\"}, {"delimiter": "whitespace"})
    by = _one_of(data, ("1",), ("1:number", "3"), ("3:date",))
    _file(data, ReadOptions("csv", by=by, header_row=1, hashes_keys=True, **more), ["3", "1"])


def fields(data):
    _file(
        data,
        ReadOptions("lines", by=_one_of(data, ("2:number",), ("3:date", "1:natural"), ("4:time",))),
    )


def jsonl(data):
    _file(
        data,
        ReadOptions(
            "jsonl", by=_one_of(data, ("a.b",), ("c.1:number", "a.b:natural"), ("d:date",))
        ),
    )


def compressed(data):
    _file(data, ReadOptions("lines"))
    for compress in (gzip.compress, bz2.compress, partial(lzma.compress, preset=0)):
        packed = compress(b"b\na\n")
        with suppress(CdcError):
            _file(
                packed[: 10 + len(data) % len(packed)] + data[: len(data) % 7], ReadOptions("lines")
            )


def replica_blocks(data):
    with suppress(zstd.BlockError):
        for block in blocks.split(memoryview(data), blocks.BLOCK_BYTES):
            assert len(block.expand()) == block.plain_bytes
        return
    raise ProtocolError("it is refused")


def chunk_message(data):
    file_chunks.unpack(data)


def parquet(data):
    _file(data, ReadOptions("parquet"))


def npy(data):
    _file(data, ReadOptions("npy"))


def kernels(data):
    """The first 40 bytes become the arguments, and the rest the buffer."""
    extremes = {127: 2**63 - 1, -128: -(2**63), 126: 2**32, 125: 2**31}
    numbers = np.array(
        [extremes.get(n, n % 12 - 1) for n in struct.unpack("40b", data[:40].ljust(40, b"\1"))]
    )
    buffer = np.frombuffer(data[40:], np.uint8).copy()
    target = np.empty_like(buffer)
    size, offset, length, kind, flag = numbers[:5].tolist()

    def layout():
        if kind % 3:
            return Layout(["lines", "keyed"][kind % 3 - 1], descending=flag % 2)
        return Layout("fixed", size, offset, length, little_endian=flag > 6, descending=flag % 2)

    def spans(over, at):
        return Spans([over], numbers[at : at + 2], numbers[at + 2 : at + 4])

    def segments(over, at):
        return _xor.Segments(spans(over, at), numbers[at + 3 : at + 7].reshape(1, 4))

    marks = (numbers[9:11] % 3).astype(np.uint8)

    hashes = np.zeros(2, np.uint64)

    def scanner():
        return Scanner(
            data[40:41], data[41:42], data[42:43], data[43:45], flag > 5, kind > 5, flag == 3
        )

    def partitioner():
        splitters = [(data[40 : 40 + length % 9], size), (data[41 : 41 + offset % 9], flag)]
        return Assigner(layout(), splitters)

    def partition():
        keep = (numbers[5:11] % 2).astype(np.uint8).reshape(2, 3)
        lengths = np.diff([0, numbers[5], len(buffer)])
        assignment = partitioner().assign(buffer, lengths, numbers[8:10], numbers[10:12])
        assignment.scatter(target[: max(numbers[12], 0)] if flag % 2 else target, keep)
        assignment.payload_sizes(keep[0, : 1 + flag % 3])

    def pick():
        with tempfile.TemporaryFile() as file:
            file.write(buffer), file.flush()
            index = file.fileno() if kind % 2 else -1
            table = np.array([[length, file.fileno(), numbers[5], index, offset, 0]])
            maps = _indexed.Maps([file.fileno()] * (flag % 2))
            _indexed.read(table, maps, numbers[6:9] % 2, numbers[9:12], size % 2**20)

    def deal():
        holders = numbers[5:13].astype(np.int16).reshape(4, 2) % 5 - 2
        _dealing.deal(holders, numbers[13:15] % 3, numbers[15:17].reshape(1, 2), numbers[:1])

    for call in (
        pick,
        deal,
        lambda: _indexed.entries(spans(buffer, 5), Spans([buffer]), size, offset, data[:2]),
        lambda: copy(spans(buffer, 5), spans(target, 9)),
        lambda: Spans([buffer, target], numbers[5:7], numbers[7:9], numbers[9:11]),
        lambda: segments(buffer, 5).hashes(),
        lambda: _xor.encode(segments(buffer, 5), numbers[13:16], spans(target, 16)),
        lambda: _xor.decode(
            segments(buffer, 5), numbers[13:15], Spans([buffer]), segments(target, 20)
        ),
        lambda: walk_messages(buffer, size, length, offset),
        lambda: Tally(layout()).add(buffer),
        lambda: (layout().ends(buffer), layout().key(buffer)),
        lambda: layout().set_keys(buffer.copy(), buffer[: max(length, 0)]),
        lambda: layout().without_repeats(buffer, data[40:42] if flag % 2 else None, flag > 3),
        lambda: layout().lead(buffer, size),
        lambda: layout().runs(buffer),
        lambda: layout().compare(data[40:42], data[42:45]),
        lambda: _sort.sort(layout(), Spans([buffer]), target),
        lambda: _sort.sort(layout(), Spans([buffer]), buffer),
        lambda: _sort.order(layout(), buffer),
        lambda: _sort.cut_runs(layout(), spans(buffer, 5)),
        lambda: layout().chunks(buffer, size),
        lambda: _keyed.join([spans(buffer, 5)], spans(buffer, 9)),
        lambda: _keyed.payloads(buffer),
        lambda: scanner().scan(buffer, flag % 2, size, numbers[5:7] if kind % 2 else None),
        lambda: scanner().whole_bytes(buffer, flag % 2),
        lambda: scanner().select(buffer, size, numbers[5:7], data[: flag % 3]),
        lambda: _hash.fold_text(spans(buffer, 5), marks, hashes[: 1 + size % 2]),
        lambda: _hash.fold_integers(buffer, 8 * (kind % 5), flag % 2, size % 999, marks, hashes),
        lambda: _fields.between_blanks(spans(buffer, 5), size, flag % 2),
        lambda: _fields.in_json(Spans([buffer]), data[:3]),
        lambda: _fields.select_members(
            Spans([buffer]), Spans([b"a", data[:1]]), flag % 2, data[:flag]
        ),
        lambda: _encode.kind_of_cell(data),
        lambda: [
            _encode.encode(Spans([buffer]), marks[:1], name, ".", flag % 2)
            for name in _encode.KINDS
        ],
        lambda: _encode.encode(spans(buffer, 5), marks, "number", ",", flag % 2),
        lambda: _rows.pack([(buffer, size, numbers[5:8], marks if flag % 2 else None)], length),
        lambda: _rows.unpack(buffer, [size, offset]),
        lambda: _rows.unpack_keyed(buffer, [size, offset]),
        partition,
        lambda: partitioner().assign(buffer, numbers[5:7]).scatter(target),
        lambda: partitioner().assign(buffer, np.array([len(buffer)])).scatter(buffer),
        lambda: gather(Spans([buffer], lengths=numbers[5:8])),
    ):
        with suppress(CdcError):
            call()


_SUBMIT_FRAME = b"".join(encode_frame(ENQUEUE))
_FRAGMENT = struct.pack("!BIIHIIB", 1, 1, 0, 5, 0, 2, 1) + b"payload"
_REPORT = datagrams.pack_report(
    1, (1, 0, 0), (9, 9, 9), [datagrams.View()] * 3, [datagrams.Nack(0, 9, 0, 0, 0, 9)]
)
_STORED_1 = Path(__file__).parent / "stores/1/data-0/manifests/table.json"
_NPY = b"{'descr': [('a', '<i2'), ('b', '>f2')], 'fortran_order': False, 'shape': (1,)}\n"


def _parquet_file():
    rows = [{"a": "x", "b": [1.5, None], "c": {"d": True}}, {"a": None, "b": None, "c": None}]
    sink = pa.BufferOutputStream()
    pq.write_table(
        pa.Table.from_pylist(rows),
        sink,
        compression="none",
        store_schema=False,
        write_statistics=False,
    )
    return sink.getvalue().to_pybytes()


# Each target with a valid input to start from.
TARGETS = {
    frames: _SUBMIT_FRAME,
    headers: _SUBMIT_FRAME[14:],
    datagram: b"||".join([_FRAGMENT, _REPORT, _REPORT]),
    manifest: encode_stored(MANIFEST).partition(b'"manifest":')[2][:-2],
    manifest_1: _STORED_1.read_bytes().partition(b'"manifest":')[2].rstrip()[:-1],
    hosts: b"\xef\xbb\xbfmaster:7460 # first\r\n[::1]:80\r\n10.0.0.1 slots=4\n",
    csv: b'title\n\na;b\r\n"1,5";01/02/2024\n-2e3;"13 Jan 24 1:02 pm"\n',
    csv_parts: b'a,b,c\n-1.5e300,,2024-01-02T03:04:05.6+07\n123456789012345678901,"x",\n,y\n',
    fields: b"x10 -1.5e3 [02/Feb/2024:10:00:00 +0100] 9:30\nx9\t$2 2024-01 25:00:01.5\n",
    jsonl: b'{"a": {"b": "\\ud83d\\ude00\\n"}, "c": [null, -1e2], "d": "2024-01-02T03:04Z"}\n',
    compressed: b"\x28\xb5\x2f\xfd\x20\x04\x21\0\0b\na\n",
    replica_blocks: blocks.joined(blocks.compress(b"some words " * 30)),
    chunk_message: file_chunks.pack_chunks(3, [StoredChunk(1, True, 9, b"bytes")] * 2),
    parquet: _parquet_file(),
    npy: b"\x93NUMPY\1\0" + struct.pack("<H", len(_NPY)) + _NPY + bytes(4),
    kernels: bytes([5, 1, 3, 1, 1] + [1, 2, 3, 4, 1, 3, 1, 2] * 5)[:40]
    + b"ab\ncd\n\1\0\0\0\1\0\0\0x\n" * 2,
}


def survive(target, data):
    """True if the input was accepted."""
    try:
        target(data)
    except CdcError:
        return False
    return True
