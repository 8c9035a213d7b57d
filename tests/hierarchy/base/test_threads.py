"""Parallel tasks keep their order, report the first error, and stop on an interrupt."""

import threading
import time
from concurrent.futures import CancelledError
from functools import partial

import pytest

import hierarchy as hy
from hierarchy.base import limits
from hierarchy.base.threads import run_in_slices, run_tasks, threads

pytestmark = pytest.mark.skipif(threads() < 2, reason="needs two threads")


def test_tasks_keep_their_order_and_see_the_limits():
    def task(k):
        time.sleep(0.01 * (k == 0))
        return k, limits.current().order, threads()

    with hy.limits(order=7):
        assert run_tasks([partial(task, k) for k in range(5)], 1e9) == [(k, 7, 1) for k in range(5)]


def test_the_first_tasks_error_is_raised_even_if_it_fails_last():
    def fail(k):
        time.sleep(0.05 * (k == 0))
        raise ValueError(k)

    with pytest.raises(ValueError, match=r"^0$"):
        run_tasks([partial(fail, k) for k in range(4)], 1e9)


def test_an_interrupt_cancels_the_other_task():
    both, ends = threading.Barrier(2), []

    def task():
        both.wait(5)
        if threading.current_thread() is threading.main_thread():
            raise KeyboardInterrupt
        try:
            for _ in range(5000):
                run_in_slices(lambda *_: time.sleep(0.001), 1, 1)
        except CancelledError:
            ends.append("cancelled")

    with pytest.raises(KeyboardInterrupt):
        run_tasks([task, task], 1e9)
    assert ends == ["cancelled"]
