"""Workers may be killed, never outlive their parent, and run on any joblib backend."""

import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

import hierarchy as hy


def run_script(code, tmp_path):
    """Run `code` in a new process, which must succeed, and return the lines that it prints."""
    (tmp_path / "main.py").write_text(code)
    done = subprocess.run(
        [sys.executable, tmp_path / "main.py"], capture_output=True, text=True, timeout=200
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split("\n")[:-1]


@pytest.mark.slow
def test_a_killed_worker_fails_only_its_own_point(tmp_path):
    def study(x):
        if x == 2:
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(0.02)
        return x

    result = hy.sweep(study, {"x": range(9)}, n_jobs=2, on_error="record", store=tmp_path)
    assert result.failed.values.tolist() == [x == 2 for x in range(9)]
    assert "killed" in result.error_message.values[2]
    assert hy.open_sweep(tmp_path).value.values.tolist() == [0, 1, 3, 4, 5, 6, 7, 8]


@pytest.mark.slow
def test_no_worker_outlives_a_killed_sweep():
    code = """
import time, hierarchy as hy
def study(x):
    print(flush=True)
    time.sleep(60 * x)
hy.sweep(study, {"x": [1, 2]}, n_jobs=3)
"""
    with subprocess.Popen(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as main:
        main.stdout.readline()
        children = psutil.Process(main.pid).children(recursive=True)
        main.kill()
        main.stdout.read()  # This returns once the last child has closed the pipe.
    assert len(children) >= 3
    _, alive = psutil.wait_procs(children, timeout=0.5)
    assert [each for each in alive if each.status() != psutil.STATUS_ZOMBIE] == []


@pytest.mark.slow
def test_sweeps_run_on_other_backends_and_after_the_main_thread_has_ended(tmp_path):
    code = """
import threading, joblib, hierarchy as hy
def study(x):
    return x * x
def later():
    threading.main_thread().join()
    plant = hy.Plant([hy.Component(f"m{k}", mttf=9, mttr=1) for k in range(16)])
    model = hy.compose(plant, lambda up: {"throughput": sum(up.values())})
    print(round(model.transient(1).expected_rate.item(), 6))
    print(hy.sweep(study, {"x": range(40)}, n_jobs=2).value.sum().item())
if __name__ == "__main__":
    for backend in ("multiprocessing", "threading"):
        with joblib.parallel_config(backend=backend, n_jobs=2):
            print(hy.sweep(study, {"x": range(40)}).value.sum().item())
    threading.Thread(target=later).start()
"""
    *before, rate, after = run_script(code, tmp_path)
    assert [*before, after] == [str(39 * 40 * 79 // 6)] * 3
    assert float(rate) == pytest.approx(16 * (0.9 + 0.1 * 2.718281828 ** (-10 / 9)), abs=1e-6)
