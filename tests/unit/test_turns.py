import trio

from cdcnet.daemon.master.running.coordinator import Turns


async def test_one_sends_at_a_time_from_the_last_worker_down(autojump_clock):
    turns, began = Turns(4), []

    async def send(worker):
        for _ in range(2):
            await turns.take(worker)
            began.append((trio.current_time(), worker))
            await trio.sleep(1)
            turns.end()

    async with trio.open_nursery() as nursery:
        for worker in (1, 3, 0, 2):
            nursery.start_soon(send, worker)
    assert began == list(enumerate([3, 2, 1, 0] * 2))
