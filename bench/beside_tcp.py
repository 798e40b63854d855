"""A multicast sort beside one bulk TCP flow, and how they split the link.

cdcctl lab --network shared -- python bench/beside_tcp.py input.kv16
"""

import socket
import subprocess
import sys
import threading
import time

import cdcnet

LONGEST_S = 120
SENDER = f"""
import socket, sys, time
with socket.create_connection(("10.77.0.1", int(sys.argv[1]))) as flow:
    flow.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
    end = time.monotonic() + {LONGEST_S}
    while time.monotonic() < end:
        flow.sendall(bytes(65536))
"""
received = 0


def drain(flow):
    global received
    while chunk := flow.recv(1 << 20):
        received += len(chunk)


with socket.create_server(("10.77.0.1", 0)) as server, cdcnet.connect() as cluster:
    command = [
        "ip",
        "netns",
        "exec",
        "node1",
        sys.executable,
        "-c",
        SENDER,
        str(server.getsockname()[1]),
    ]
    with subprocess.Popen(command) as sender:
        threading.Thread(target=drain, args=(server.accept()[0],), daemon=True).start()
        time.sleep(2)
        before, began = received, time.perf_counter()
        try:
            report = cluster.sort(sys.argv[1], scheme="flcd", r=7, transport="multicast")
        finally:
            sender.kill()
seconds, tcp_bytes = time.perf_counter() - began, received - before
print(
    f"{seconds:.1f} s: multicast {report.wire_bytes * 8e-6 / seconds:.0f} Mbps, TCP "
    f"{tcp_bytes * 8e-6 / seconds:.0f} Mbps; {report.repairs} repairs"
)
