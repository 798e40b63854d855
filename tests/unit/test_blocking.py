import os
import threading

from cdcnet.client.blocking import run_blocking


def test_a_call_leaves_no_thread_that_could_hold_a_lock_at_a_fork():
    async def own_thread():
        return threading.get_native_id()

    for _ in range(300):
        assert not os.path.exists(f"/proc/self/task/{run_blocking(own_thread)}")
