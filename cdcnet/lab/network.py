"""Hosts in network namespaces around one bridge. It runs inside the lab's own namespaces."""

import subprocess
from contextlib import suppress
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

from cdcnet.base.errors import ClusterError
from cdcnet.net.hosts import MASTER
from cdcnet.specs.settings import Network

TC_SCRIPT = str(files("cdcnet.deploy") / "tc" / "cdcnet-tc")
INTERFACE = "eth0"
_PACKETS_PER_S = 330
_LEAST_PACKET_BYTES = 9000
_LOSS_STEPS = 1_000_000


@dataclass(frozen=True)
class Topology:
    workers: int
    network: Network
    rate: int  # bits per second
    loss: float
    multicast: bool
    hub_rate: int  # of the master's link

    @property
    def nodes(self) -> range:
        return range(self.workers + 1)

    @property
    def needs_nftables(self) -> bool:
        return self.loss > 0 or not self.multicast


def namespace(node: int) -> str:
    return f"node{node}"


def address(node: int) -> str:
    return f"10.77.{node // 200}.{node % 200 + 1}"


def inside(node: int) -> list[str]:
    """The prefix that runs a command on a host."""
    return ["ip", "netns", "exec", namespace(node)]


def _hardware_address(node: int) -> str:
    return f"02:77:00:00:{node >> 8:02x}:{node & 255:02x}"


def _run(*command: str, script: list[str] | None = None) -> None:
    done = subprocess.run(
        command, input="\n".join(script or []) + "\n", text=True, capture_output=True
    )
    if done.returncode:
        raise ClusterError(
            f"cannot build the lab: `{' '.join(command)}` said: {done.stderr.strip()}. The kernel "
            "needs the modules bridge, veth, ifb, sch_tbf, sch_ingress, cls_u32 and act_mirred"
        )


def build(topology: Topology) -> None:
    # `ip netns` keeps its names here; in this mount namespace they are the lab's alone.
    _run("mount", "-t", "tmpfs", "lab", "/run")
    for setting in ("ipv6/conf/default/disable_ipv6=1", "bridge/bridge-nf-call-iptables=0"):
        path, value = setting.split("=")
        with suppress(OSError):
            Path("/proc/sys/net", path).write_text(value)
    # With no querier a bridge floods multicast, and it does so for one response interval anyway.
    script = [
        "link add switch type bridge mcast_snooping 1 mcast_igmp_version 3",
        "link set switch type bridge mcast_query_response_interval 10",
        "link set switch type bridge mcast_querier 1",
        "link set switch up",
    ]
    for node in topology.nodes:
        script += [
            f"netns add {namespace(node)}",
            f"link add port{node} type veth peer name {INTERFACE} netns {namespace(node)}",
            f"link set port{node} master switch up",
            f"link set port{node} type bridge_slave mcast_fast_leave on",
        ]
    _run("ip", "-batch", "-", script=script)
    for node in topology.nodes:
        _configure_host(topology, node)


def _configure_host(topology: Topology, node: int) -> None:
    # The kernel passes large packets and cuts them into frames late. One that exceeds a cap's
    # bucket is cut early, with a timer for each frame, which costs more CPU than the daemons use.
    # Loss, though, has to strike single frames.
    bits_per_s = topology.hub_rate if node == MASTER else topology.rate
    packet_bytes = min(max(bits_per_s // 8 // _PACKETS_PER_S, _LEAST_PACKET_BYTES), 65536)
    segments = "gso_max_segs 1" if topology.loss else f"gso_max_size {packet_bytes}"
    script = [
        "link set lo up",
        f"link set {INTERFACE} address {_hardware_address(node)} addrgenmode none {segments}",
        f"link set {INTERFACE} up",
        f"address add {address(node)}/16 dev {INTERFACE}",
    ]
    # Static entries, as all namespaces share one ARP table limit that 32 hosts would exceed.
    script += [
        f"neigh add {address(peer)} lladdr {_hardware_address(peer)} dev {INTERFACE} nud permanent"
        for peer in topology.nodes
        if peer != node
    ]
    _run("ip", "-netns", namespace(node), "-batch", "-", script=script)

    cap = ("sh", TC_SCRIPT, "apply")
    rate = f"{bits_per_s}bit"
    if topology.network == "shared":
        _run(*cap, f"port{node}", rate, "in", "medium")
    else:
        _run(
            *inside(node),
            *cap,
            INTERFACE,
            rate,
            "both" if topology.network == "switched" else "out",
        )

    if topology.needs_nftables:
        rules = []
        if not topology.multicast:
            rules.append(f"iifname {INTERFACE} ip daddr 239.0.0.0/8 drop")
        if dropped := round(topology.loss * _LOSS_STEPS):
            rules.append(f"iifname {INTERFACE} numgen random mod {_LOSS_STEPS} < {dropped} drop")
        chain = [
            "table ip lab {",
            "chain in {",
            "type filter hook prerouting priority 0;",
            *rules,
            "}",
            "}",
        ]
        _run(*inside(node), "nft", "-f", "-", script=chain)
