from unittest.mock import Mock

import trio

from cdcnet.daemon.worker.leases import Leases


async def test_a_call_to_open_that_was_abandoned_leaves_no_lease():
    leases = Leases(Mock())
    await leases.close("cancelled", is_interrupted=True)
    with trio.CancelScope() as call:
        call.cancel()
        await leases.open("cancelled", Mock(), is_small=False)
    await leases.open("wanted", Mock(), is_small=False)
    assert leases.jobs == ["wanted"]
