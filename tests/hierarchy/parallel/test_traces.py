"""The library's own source is no input of a study, by whatever path it is read."""

from pathlib import Path

import hierarchy
from hierarchy.parallel import traces

ROOT = Path(hierarchy.__file__).parents[1]


def test_a_relative_path_into_the_library_is_not_recorded(monkeypatch, tmp_path):
    monkeypatch.chdir(ROOT)
    (data := tmp_path / "rates.csv").write_text("1")
    with traces.tracing() as trace:
        Path("hierarchy/version.py").read_text()
        data.read_text()
    assert list(trace.read) == [str(data)]


def test_a_stored_trace_of_the_library_does_not_make_a_result_stale(monkeypatch):
    monkeypatch.chdir(ROOT)
    trace = traces.InputTrace({"hierarchy/version.py": "older", "README.md": "older"})
    assert list(trace.changed_inputs()) == ["README.md"]
