"""`make check-slurm`: deploy/slurm.py on a one-node SLURM, whose workers expire during the fit.

It needs root, and Debian's slurmctld, slurmd and munge. They run in a network of their own, which
has only loopback.
"""

import os
import secrets
import socket
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil
import pytest

import dslsdp
from tests.support.data import blobs, store
from tests.support.processes import ROOT, Processes, run, wait_until

CONFIG = """
ClusterName=check
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
KillWait=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=all Nodes=ALL Default=YES
"""


@pytest.fixture
def slurm():
    """The processes of a running SLURM, and the environment that its commands need."""
    assert [name for name, nic in psutil.net_if_stats().items() if nic.isup] == ["lo"], (
        "use make check-slurm"
    )
    # A short path, since sockets live in it.
    with tempfile.TemporaryDirectory() as name, Processes(name) as processes:
        (folder := Path(name)).chmod(0o755)
        (folder / "key").write_bytes(secrets.token_bytes(128))
        (folder / "key").chmod(0o600)
        host = socket.gethostname().partition(".")[0]
        (folder / "slurm.conf").write_text(CONFIG.format(host=host, folder=folder))
        env = {"SLURM_CONF": f"{folder}/slurm.conf"}
        files = {
            "key-file": "key",
            "socket": "munge.socket",
            "pid-file": "pid",
            "seed-file": "seed",
        }
        processes.start(
            "munged", "--foreground", "--force", *(f"--{k}={folder / v}" for k, v in files.items())
        )
        wait_until((folder / "munge.socket").exists)
        daemons = [processes.start(daemon, "-D", env=env) for daemon in ("slurmctld", "slurmd")]

        def idle():
            assert all(d.poll() is None for d in daemons), [d.log.read_text() for d in daemons]
            return run("sinfo", "-h", "-o%t", env=env).stdout.strip() == "idle"

        wait_until(idle)
        yield processes, env
        run("scancel", "--partition=all", env=env)
        wait_until(lambda: not run("squeue", "-h", env=env).stdout)


@pytest.mark.timeout(1800)
def test_a_fit_outlives_its_workers(slurm, tmp_path):
    processes, env = slurm
    X, _ = blobs(120_000, 80, 6, spread=0.8)
    path = store(tmp_path / "x", X, chunks=(20_000, 80))
    flags = ["--jobs=2", "--cores=1", "--interface=lo", "--walltime=00:01:00"]
    # SLURM's shortest wall time is a minute, so the driver waits that out after its first pass.
    pause = [
        "-m",
        "tests.support.driver",
        "methods.fit.moves.SampleMoves.proposed",
        1,
        tmp_path / "paused",
    ]
    script = [ROOT / "deploy/slurm.py", path, 6, tmp_path / "out", *flags]
    env |= {"PYTHONPATH": os.fspath(ROOT)}
    driver = processes.start(sys.executable, "-u", *pause, *script, env=env, cwd=tmp_path)
    wait_until(lambda: (tmp_path / "paused").exists() or driver.poll() is not None, 300)
    assert driver.poll() is None, driver.log.read_text()
    wait_until(
        lambda: run("squeue", "-h", "--states=TIMEOUT", env=env).stdout.count("\n") >= 2, 300
    )
    (tmp_path / "paused").unlink()
    assert driver.wait(600) == 0, driver.log.read_text()
    assert "Replacing" in driver.log.read_text()
    assert np.array_equal(dslsdp.load(tmp_path / "out").labels, dslsdp.fit(X, 6).labels)
