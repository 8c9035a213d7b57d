"""Dense products on one thread, so that their rounding does not depend on how many there are."""

from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    """Looking for the libraries takes milliseconds, so it is done once."""
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[object]:
    """Inside this block, BLAS runs on one thread."""
    return _controller().limit(limits=1, user_api="blas")
