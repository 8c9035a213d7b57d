"""Runs BLAS on one thread, so that the rounding of dense products does not depend on the cores."""

from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    """Return a shared controller, because finding the BLAS libraries takes milliseconds."""
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[object]:
    """Return a context manager inside which BLAS runs on one thread."""
    return _controller().limit(limits=1, user_api="blas")
