"""Real processes: killed, on several devices, and joined over the loopback interface."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray as xr

import ttdjax as tj
from ttdjax.cli.app import main

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals")

COMPARE = [
    "compare",
    "--n-antennas",
    "32",
    "--n-ttd",
    "4",
    "--t-max",
    "26ps",
    "--methods",
    "closed_form",
    "--chunk-size",
    "500",
    "--json",
]
LONG = [*COMPARE, "--samples", "20001"]
OUTAGE = [*LONG, "--quantiles", "0.05,0.5", "--keep-samples"]

# Dies by SIGKILL with half of its third checkpoint on the disk.
KILLED_IN_MID_WRITE = """
import os, signal, sys
import numpy as np
import ttdjax as tj
from ttdjax.cli.app import main

savez, calls = np.savez, []
def dying_savez(path, **arrays):
    savez(path, **arrays)
    calls.append(1)
    if len(calls) == 3:
        os.truncate(path, os.path.getsize(path) // 2)
        os.kill(os.getpid(), signal.SIGKILL)
np.savez = dying_savez
tj.io.Checkpoint.__init__.__defaults__ = (0.0,)
main(sys.argv[1:])
"""
LIMITED = """
import os, sys
from ttdjax.cli.app import main
os.environ["TTDJAX_MEMORY_GB"] = sys.argv.pop(1)
sys.exit(main())
"""
# The kernel then refuses writes as it does on a full disk.
FULL_DISK = """
import resource, sys
from ttdjax.cli.app import main
resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))
sys.exit(main())
"""
SCRIPT = """
import sys
import ttdjax as tj
checkpoint = tj.io.Checkpoint(sys.argv[1], interval=1e9)
tj.studies.monte_carlo(tj.System(8, 2), {"dpp": tj.DPP()}, 10**9, chunk_size=10,
    checkpoint=checkpoint, progress=lambda done, _: done == 50 and print(flush=True))
"""


@contextlib.contextmanager
def running(*commands, **environment):
    options = {
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
        "text": True,
        "env": os.environ | environment,
    }
    with contextlib.ExitStack() as stack:
        # A background job ignores Ctrl-C, and its children would too.
        stack.callback(signal.signal, signal.SIGINT, signal.getsignal(signal.SIGINT))
        signal.signal(signal.SIGINT, signal.default_int_handler)
        processes = [
            stack.enter_context(subprocess.Popen([sys.executable, *map(str, c)], **options))
            for c in commands
        ]
        for process in processes:
            stack.callback(process.kill)
        yield processes


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def pair(*arguments, second=(), limits=None):
    """Two joined processes. The `second` may get further arguments, and each a memory limit."""
    peers = ["--coordinator", free_address(), "--n-processes", 2]
    if "--timeout" not in arguments:
        peers += ["--timeout", 10]
    starts = [["-m", "ttdjax"]] * 2 if limits is None else [["-c", LIMITED, x] for x in limits]
    return running(
        *(
            [*start, *arguments, *peers, "--process-id", rank, *second * rank]
            for rank, start in enumerate(starts)
        )
    )


def stamp(path):
    return path.stat().st_mtime_ns if path.exists() else 0


def wait_for(path, process, newer_than=0):
    deadline = time.monotonic() + 120
    while stamp(path) <= newer_than:
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.005)


def saved(folder):
    return tj.io.load_results(folder).drop_vars(["design_time", "compile_time"])


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    assert main([*LONG, "--out", str(folder)]) == 0
    return saved(folder / "results.nc")


@pytest.mark.slow
def test_kill_in_mid_write_resumes_to_the_same_result(expected, tmp_path, capsys):
    with running(["-c", KILLED_IN_MID_WRITE, *LONG, "--out", tmp_path]) as (process,):
        assert process.wait(120) == -signal.SIGKILL
    assert len(list(tmp_path.glob(".*draft*"))) == 1
    assert main([*LONG, "--out", str(tmp_path), "--seed", "1"]) == 2
    assert main([*LONG, "--out", str(tmp_path)]) == 0
    assert "Resuming at 976 of" in capsys.readouterr().err
    xr.testing.assert_identical(saved(tmp_path / "results.nc"), expected)
    assert not list(tmp_path.glob(".*")) and not (tmp_path / "checkpoint.npz").exists()


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_folder_serves_one_run_which_saves_when_stopped(number, tmp_path, capsys):
    endless = [*COMPARE, "--samples", "1e9", "--out", str(tmp_path)]
    with running(["-m", "ttdjax", *endless]) as (process,):
        wait_for(tmp_path / "checkpoint.npz", process)
        assert main([*COMPARE, "--out", str(tmp_path), "--overwrite"]) == 2
        assert "Another run is using" in capsys.readouterr().err
        process.send_signal(number)
        output, errors = process.communicate(timeout=60)
    assert (process.returncode, output) == (128 + number, "")
    assert "resumes" in errors and "Traceback" not in errors
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint.npz"]


@pytest.mark.slow
def test_sigterm_saves_the_checkpoint_of_a_script(tmp_path):
    with running(["-c", SCRIPT, tmp_path / "run.npz"]) as (process,):
        process.stdout.readline()
        process.terminate()
        assert process.wait(60) == 143
    with np.load(tmp_path / "run.npz") as arrays:
        assert arrays["0/done"] >= 50


@pytest.mark.slow
def test_a_long_design_says_so_and_ctrl_c_ends_it():
    command = ["-m", "ttdjax", "design", "--psi", 0.9, "--method", "refine"]
    with running([*command, "--n-antennas", 65536, "--phase-bits", 2]) as (process,):
        assert "will take minutes" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130


@pytest.mark.slow
def test_a_full_disk_gives_one_line_and_the_run_resumes(expected, tmp_path):
    with running(["-c", FULL_DISK, *LONG, "--out", tmp_path]) as (process,):
        errors = process.communicate(timeout=120)[1]
    assert process.returncode == 2 and errors.startswith("Error: Cannot write"), errors
    assert "results." in errors and errors.count("\n") == 1
    assert main([*LONG, "--out", str(tmp_path)]) == 0
    xr.testing.assert_identical(saved(tmp_path / "results.nc"), expected)


@pytest.mark.slow
def test_the_scheduler_gives_the_rank(expected):
    job = {
        "JOB_ID": "1",
        "STEP_NODELIST": "localhost",
        "NTASKS": "1",
        "PROCID": "0",
        "LOCALID": "0",
    }
    command = ["-m", "ttdjax", *LONG, "--distributed", "--coordinator", free_address()]
    with running(command, **{f"SLURM_{name}": x for name, x in job.items()}) as (process,):
        output, errors = process.communicate(timeout=120)
        assert process.returncode == 0, errors
    found = json.loads(output)["methods"]["closed_form"]["mean_gain"]
    assert found == pytest.approx(expected.mean_gain.item(), abs=1e-6)


@pytest.mark.slow
def test_one_process_with_wrong_input_ends_both():
    # The timeout is longer than the test waits, so it cannot be what ends them.
    wrong = ("--positions", "coordination/nccl.csv")
    with pair(*COMPARE, "--timeout", 1000, second=wrong) as processes:
        first, second = (process.communicate(timeout=90)[1] for process in processes)
        assert [process.returncode for process in processes] == [1, 2]
    assert "ended with an error of its own" in first and "Traceback" not in first
    assert "coordination/nccl.csv does not exist" in second and "lost" not in second


@pytest.mark.slow
def test_processes_with_different_memory_agree_on_their_chunks(expected):
    automatic = [word for word in LONG if word not in ("--chunk-size", "500")]
    with pair(*automatic, limits=(4, 0.005)) as processes:
        (output, errors), _ = (process.communicate(timeout=180) for process in processes)
        assert [process.returncode for process in processes] == [0, 0], errors
    found = json.loads(output)["methods"]["closed_form"]["mean_gain"]
    assert found == pytest.approx(expected.mean_gain.item(), abs=1e-6)


@pytest.fixture(scope="module")
def with_outage(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outage")
    assert main([*OUTAGE, "--out", str(folder)]) == 0
    return saved(folder / "results.nc")


@pytest.mark.slow
def test_device_count_changes_nothing(with_outage, tmp_path):
    with running(["-m", "ttdjax", *OUTAGE, "--out", tmp_path], JAX_NUM_CPU_DEVICES="3") as (
        process,
    ):
        errors = process.communicate(timeout=120)[1]
        assert process.returncode == 0, errors
    found = saved(tmp_path / "results.nc")
    assert found.devices == "3 x cpu"
    xr.testing.assert_allclose(found, with_outage, atol=1e-5)


@pytest.mark.slow
def test_a_lost_process_ends_the_run_which_then_resumes(with_outage, tmp_path):
    checkpoint = tmp_path / "checkpoint.npz"
    for lost in (0, 1):
        earlier = stamp(checkpoint)
        with pair(*OUTAGE, "--out", tmp_path) as processes:
            wait_for(checkpoint, processes[0], newer_than=earlier)
            processes[lost].kill()
            errors = processes[1 - lost].communicate(timeout=90)[1]
            assert processes[1 - lost].returncode == 1, errors
            assert "a process of this run was lost" in errors and "Traceback" not in errors
    with pair(*OUTAGE, "--out", tmp_path) as processes:
        (first, errors), (second, _) = (process.communicate(timeout=180) for process in processes)
        assert [process.returncode for process in processes] == [0, 0], errors
    assert "Resuming" in errors
    assert json.loads(first)["n_targets"] == 20_001 and not second.strip()
    found = saved(tmp_path / "results.nc")
    assert found.devices == "2 x cpu"
    xr.testing.assert_allclose(found, with_outage, atol=1e-5)
