from types import SimpleNamespace

from cdcnet.net.interface import outward


def test_multicast_leaves_by_the_interface_that_reaches_the_peers():
    """Debian gives a host's own name the address 127.0.1.1, so that is where its master is."""
    to_master, to_peer = (SimpleNamespace(local_address=one) for one in ("127.0.0.1", "10.0.0.5"))
    assert outward([to_master, to_peer]) is to_peer
    assert outward([to_master]) is to_master
