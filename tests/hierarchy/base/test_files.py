"""A stream that reports no size is read whole, or refused."""

import os
import threading
from contextlib import suppress

import pytest

import hierarchy as hy
from hierarchy.base import files

pytestmark = pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="This system has no named pipes.")
CONTENT = b"0123456789" * 300_000


@pytest.fixture
def pipe(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")

    def write():
        with suppress(BrokenPipeError):
            path.write_bytes(CONTENT)

    threading.Thread(target=write, daemon=True).start()
    return path


def test_a_pipe_is_read_up_to_its_own_limit(pipe):
    with hy.limits(file_bytes=1000):
        assert files.read_bytes(pipe, "log_bytes") == CONTENT


def test_a_pipe_beyond_the_limit_is_refused(pipe):
    with hy.limits(file_bytes=1000), pytest.raises(hy.TooLargeError, match="file_bytes"):
        files.read_bytes(pipe)
