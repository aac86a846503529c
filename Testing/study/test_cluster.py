import os
import signal
import subprocess
import time

import dask
from distributed import LocalCluster

import forks
from BrainPrepLib import resources
from support import ROOT, rows, study
from trivial import COMMAND, TRIVIAL, WEIGHTS_VARIABLE


def test_a_run_survives_the_death_of_a_worker(tmp_path, trivial_method):
    study(tmp_path / "in", 5)
    (tmp_path / "in/broken.nii").write_bytes(b"junk")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    options |= {"memory_limit": 0, "preload": ["preload"], "env": {WEIGHTS_VARIABLE: os.environ[WEIGHTS_VARIABLE]}}
    forked = {"distributed.worker.multiprocessing-method": forks.server().get_start_method()}
    with dask.config.set(forked), LocalCluster(**options) as cluster:
        command = [*COMMAND, "run", tmp_path / "in", "-o", tmp_path / "out", "--scheduler", cluster.scheduler_address]
        command += [*TRIVIAL, "--template", resources.TEMPLATE]
        process = subprocess.Popen(command, cwd=ROOT, stderr=subprocess.PIPE, encoding="utf-8")
        while process.poll() is None and not list(tmp_path.glob("out/*/result.json")):
            time.sleep(0.02)
        os.kill(cluster.workers[0].pid, signal.SIGKILL)
        assert len(list(tmp_path.glob("out/*/result.json"))) < 5
        assert "broken.nii: truncated" in process.communicate(timeout=300)[1]
    assert process.returncode == 1
    statuses = [row["status"] for row in rows(tmp_path / "out/summary.csv")]
    assert (statuses[0], statuses.count("failed"), len(statuses)) == ("failed", 1, 6)
