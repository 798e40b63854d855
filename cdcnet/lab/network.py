"""Hosts in network namespaces around bridges. It runs inside the lab's own namespaces."""

import subprocess
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib.resources import files
from math import inf
from pathlib import Path

from cdcnet.base.errors import ClusterError
from cdcnet.model.options import Network
from cdcnet.net.hosts import MASTER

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
    hub_rate: int  # The master's link has this rate.
    rates: Sequence[int] = ()  # If each worker has one, it replaces `rate`.
    weights: Sequence[str] = ()
    zones: Sequence[int] = ()  # Each worker has one, from 0. The master is in the first.
    zone_rate: int | None = None
    multicast_rate: int | None = None  # All the hosts' multicast together has this cap.

    @property
    def nodes(self) -> range:
        return range(self.workers + 1)

    @property
    def needs_nftables(self) -> bool:
        return self.loss > 0 or not self.multicast

    def rate_of(self, node: int) -> int:
        if node == MASTER:
            return self.hub_rate
        return self.rates[node - 1] if self.rates else self.rate

    def zone_of(self, node: int) -> str:
        return f"zone{self.zones[max(node - 1, 0)] + 1}" if self.zones else ""

    def hosts_line(self, node: int) -> str:
        weight = f" weight={self.weights[node - 1]}" if self.weights and node != MASTER else ""
        return address(node) + weight + (f" zone={self.zone_of(node)}" if self.zones else "")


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
    zones = sorted({topology.zone_of(node) for node in topology.nodes} - {""})
    script = _new_bridge("switch")
    for zone in zones:
        script += _new_bridge(f"sw-{zone}") + _trunk(zone)
    for node in topology.nodes:
        bridge = f"sw-{topology.zone_of(node)}" if zones else "switch"
        script += [
            f"netns add {namespace(node)}",
            f"link add port{node} type veth peer name {INTERFACE} netns {namespace(node)}",
            f"link set port{node} master {bridge} up",
            f"link set port{node} type bridge_slave mcast_fast_leave on",
        ]
    _run("ip", "-batch", "-", script=script)
    for node in topology.nodes:
        _configure_host(topology, node)
    for zone in zones if topology.zone_rate else ():
        for end in (zone, f"into-{zone}"):
            _run("sh", TC_SCRIPT, "apply", end, f"{topology.zone_rate}bit", "out")
    if topology.multicast_rate:
        _cap_multicast(topology)


def _cap_multicast(topology: Topology) -> None:
    """It goes through one queue of its own, which takes the place of a shared link's."""
    rate = min(topology.multicast_rate or 0, topology.rate if topology.network == "shared" else inf)
    _run("ip", "-batch", "-", script=["link add name mcast type ifb", "link set dev mcast up"])
    _run("sh", TC_SCRIPT, "apply", "mcast", f"{rate}bit", "out")
    script = []
    for node in topology.nodes:
        if topology.network != "shared":
            script.append(f"qdisc add dev port{node} ingress")
        script.append(
            f"filter add dev port{node} ingress prio 1 protocol ip u32 match ip dst 239.0.0.0/8 "
            "action mirred egress redirect dev mcast"
        )
    _run("tc", "-batch", "-", script=script)


def _new_bridge(name: str) -> list[str]:
    # With no querier a bridge floods multicast, and it does so for one response interval anyway.
    return [
        f"link add {name} type bridge mcast_snooping 1 mcast_igmp_version 3",
        f"link set {name} type bridge mcast_query_response_interval 10",
        f"link set {name} type bridge mcast_querier 1",
        f"link set {name} up",
    ]


def _trunk(zone: str) -> list[str]:
    """What the interface named after the zone sends leaves the zone. All multicast does."""
    script = [f"link add {zone} type veth peer name into-{zone}"]
    for end, bridge in ((zone, f"sw-{zone}"), (f"into-{zone}", "switch")):
        script += [
            f"link set {end} master {bridge} up",
            f"link set {end} type bridge_slave mcast_router 2",
        ]
    return script


def _configure_host(topology: Topology, node: int) -> None:
    # The kernel passes large packets and cuts them into frames late. One that exceeds a cap's
    # bucket is cut early, with a timer for each frame, which costs more CPU than the daemons use.
    # Loss, though, has to strike single frames.
    bits_per_s = topology.rate_of(node)
    slowest = min(bits_per_s, topology.zone_rate or bits_per_s)
    packet_bytes = min(max(slowest // 8 // _PACKETS_PER_S, _LEAST_PACKET_BYTES), 65536)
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
