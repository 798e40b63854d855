"""A ticker's thread, beside a real event loop."""

import threading

import pytest
import trio

from cdcnet.base.ticker import Ticker


async def test_calls_reach_the_loop_in_order_and_a_wake_ends_a_pause(nursery):
    ticker, (sender, calls), ticks = Ticker(), trio.open_memory_channel(10), []

    def tick():
        ticks.append(threading.current_thread())
        for call in "ab":
            ticker.call_in_loop(lambda call=call: sender.send_nowait(call))
        return 3600

    nursery.start_soon(ticker.run, tick)
    for _ in range(2):
        assert [await calls.receive(), await calls.receive()] == ["a", "b"]
        ticker.wake()
    assert threading.current_thread() not in ticks


async def test_an_error_in_a_tick_is_raised_in_the_loop():
    with pytest.raises(ZeroDivisionError):
        await Ticker().run(lambda: 1 / 0)


async def test_no_tick_comes_after_a_cancellation():
    ticker, ticks = Ticker(), []

    def tick():
        ticks.append(threading.current_thread())
        ticker.call_in_loop(scope.cancel)
        return 0

    with trio.CancelScope() as scope:
        await ticker.run(tick)
    count = len(ticks)
    ticks[0].join()
    assert len(ticks) == count
