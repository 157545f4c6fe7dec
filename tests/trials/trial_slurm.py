"""The SLURM example of docs/clusters.md, on one node, with workers that reach their lifetime during the job."""

import os
import re

import numpy as np
import pytest
import zarr
from lab import Process, example, sh, until

import dask_schatten as ds

CONFIG = """
ClusterName=trial
SlurmctldHost=trial(10.55.0.1)
SlurmUser=root
StateSaveLocation=/run/slurm-state
SlurmdSpoolDir=/run/slurm-spool
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SlurmdParameters=config_overrides
NodeName=trial NodeAddr=10.55.0.1 CPUs=8 RealMemory=16000
PartitionName=all Nodes=trial Default=YES State=UP
"""
SMALLER = {
    "cores=4": "cores=1",
    '"16GB"': '"2GB"',
    '"01:00:00"': '"00:02:00"',
    '"55m"': '"50s"',
    '"4m"': '"25s"',
    "minimum_jobs=40, maximum_jobs=40": "minimum_jobs=4, maximum_jobs=4",
}
COPIES = 80


@pytest.fixture
def slurm(tmp_path):
    for path in "/run", "/var/log":
        sh("mount", "-t", "tmpfs", "tmpfs", path)
    sh("ip", "link", "add", "node", "up", "type", "bridge")
    sh("ip", "address", "add", "10.55.0.1/24", "dev", "node")
    (tmp_path / "hosts").write_text("127.0.0.1 localhost\n10.55.0.1 trial\n")
    sh("mount", "--bind", tmp_path / "hosts", "/etc/hosts")
    (tmp_path / "slurm.conf").write_text(CONFIG)
    os.environ["SLURM_CONF"] = str(tmp_path / "slurm.conf")
    os.mkdir("/run/munge")
    sh("mungekey", "--keyfile=/run/munge/key")
    files = "--key-file=/run/munge/key", "--seed-file=/run/munge/seed"
    Process(tmp_path / "munged.log", "munged", "--foreground", "--force", *files).says("Created")
    for daemon in "slurmctld", "slurmd":
        Process(tmp_path / f"{daemon}.log", daemon, "-D")
    until(lambda: "idle" in os.popen("sinfo 2>&1").read(), "the node", 60, 1)


def test_the_example(slurm, tmp_path):
    """The input is copies of one block, whose components and excess are those of the block."""
    block = np.random.default_rng(0).standard_normal((10_000, 4000), np.float32)
    block /= np.arange(1, 4001, dtype=np.float32) ** 0.3
    (shared := tmp_path / "shared").mkdir()
    A = zarr.create_array(shared / "A.zarr", shape=(COPIES * 10_000, 4000), chunks=(1000, 4000), dtype="f4")
    A[:10_000] = block
    for i in range(10, 10 * COPIES):
        (shared / f"A.zarr/c/{i}").symlink_to(str(i % 10))

    script = example("clusters.md", "SLURM").replace('"/shared/', f'"{shared}/')
    for size, smaller in SMALLER.items():
        assert script.count(size) == 1
        script = script.replace(size, smaller)
    (tmp_path / "job.py").write_text(script)
    job = Process(tmp_path / "job.log", "python", "job.py", cwd=tmp_path)
    assert job.wait(1200) == 0, job.said()[-3000:]

    logs = [path.read_text() for path in tmp_path.glob("slurm-*.out")]
    retired = sum(len(re.findall("Closing worker gracefully.*worker-lifetime-reached", log)) for log in logs)
    print(f"\n{len(logs)} SLURM jobs; {retired} workers reached their lifetime")
    assert retired >= 2 and len(logs) > 4
    result = ds.open_result(shared / "out.zarr")
    Y = np.asarray(result.Y).reshape(COPIES, len(block), -1)
    assert result.converged and np.abs(Y - Y[0]).max() < 1e-3
    error = np.linalg.svd(block - Y[0].astype(float) @ result.Z.T, compute_uv=False).sum()
    assert error / np.linalg.svd(block.astype(float), compute_uv=False)[50:].sum() - 1 <= result.eps
    until(lambda: not sh("squeue", "--noheader"), "the queue to empty")
