"""A full disk, a read-only install, a cluster's launcher, and two processes on one file."""

import multiprocessing
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from direct import BINS, TESTS, Sample

import treecorr_pp as tpp
from treecorr_pp._cli.main import main

WRITERS = """
import os, resource, sys, warnings
import treecorr_pp as tpp
from direct import *

warnings.simplefilter("ignore")
s = Sample(1, n=2000, m=1000)
sky = lambda xy: {"ra": xy[:, 0], "dec": xy[:, 1], "ra_units": "deg", "dec_units": "deg"}
cat, rand = tpp.PPCatalog(**sky(s.xy), noisy=s.noisy, truth=s.truth), tpp.PPCatalog(**sky(s.rand), npatch=4)
result = tpp.wtheta(cat, rand, BINS, sep_units="deg")
plain = counted(s.randoms(patch_centers=grid(3)))
result.plot("warm.png"), os.unlink("warm.png")
jobs = [(write, f"w.{form}") for form in ("fits", "hdf5", "txt") for write in (result.write, cat.write)]
jobs += [(lambda name: plain.write(name, write_patch_results=True), f"w.{form}") for form in ("fits", "hdf5", "txt")]
jobs += [(result.to_sacc, "w.sacc"), (result.to_sacc, "w.hdf5"), (result.plot, "w.png")]
jobs += [(s.catalog(patch_centers=grid(2)).write_patches, os.getcwd())]
resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))
for write, name in jobs:
    try:
        write(name)
        sys.exit(f"{write} wrote {name}")
    except OSError as error:
        assert name in str(error) and "\\n" not in str(error) and not os.listdir(), (error, os.listdir())
print(len(jobs))
"""


def python(code, folder, **env):
    env = os.environ | {"PYTHONPATH": str(TESTS)} | env
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_full_disk_names_the_file_and_leaves_nothing(tmp_path):
    assert python(WRITERS, tmp_path) == "13\n"


def test_the_pair_counter_runs_from_a_read_only_install(tmp_path):
    shutil.copytree(
        Path(tpp.__file__).parent, tmp_path / "treecorr_pp", ignore=shutil.ignore_patterns("__pycache__")
    )
    for blocked in (tmp_path / "treecorr_pp" / "_counting" / "direct" / "__pycache__", tmp_path / "home"):
        blocked.touch()  # A file in the place of each folder stops root too.
    code = (
        "from treecorr_pp._counting.direct.pairs import *; import treecorr_pp._counting.direct.pairs as p; "
    )
    code += "print(p.__file__, p._cells(0.0, 1.0, 0.5, 4))"
    home = str(tmp_path / "home")
    printed = python(code, tmp_path, HOME=home, XDG_CACHE_HOME=home, NUMBA_CACHE_DIR="")
    assert printed.split(" ", 1) == [
        str(tmp_path / "treecorr_pp" / "_counting" / "direct" / "pairs.py"),
        "(0, 3)\n",
    ]


@pytest.mark.parametrize(("rank", "tasks", "status"), [("0", "1", 0), ("1", "1", 1), ("0", "2", 1)])
def test_only_a_single_task_runs_without_mpi4py(rank, tasks, status, tmp_path, monkeypatch):
    for name in ("mpi4py", "mpi4py.MPI"):
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.setenv("PMIX_RANK", rank)
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", tasks)
    assert main(["demo", "--examples", str(tmp_path / "examples")]) == status


def campaign_at(path):
    s = Sample(1)
    return tpp.active.Campaign(
        tpp.PPCatalog(x=s.xy[:, 0], y=s.xy[:, 1]), s.noisy, BINS, rng=1, path=path, num_threads=1
    )


@pytest.mark.filterwarnings("ignore:.*multi-threaded")
def test_simultaneous_batches_are_all_kept(tmp_path):
    campaign, context = campaign_at(tmp_path / "c.json"), multiprocessing.get_context("fork")
    rows, start = campaign.suggest(90), context.Barrier(3)

    def record(mine):
        os.fsync = lambda descriptor: time.sleep(0.2)  # a slow disk, so that they overlap
        start.wait()
        campaign.record(mine, mine % 2)

    workers = [context.Process(target=record, args=(rows[k::3],)) for k in range(3)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    assert np.array_equal(campaign_at(tmp_path / "c.json").labels[rows], rows % 2)
    assert os.listdir(tmp_path) == ["c.json"]


def test_replacing_the_answer_of_another_is_announced(tmp_path):
    first, second = campaign_at(tmp_path / "c.json"), campaign_at(tmp_path / "c.json")
    rows = first.suggest(2)
    first.record(rows, [1, 1])
    with pytest.warns(UserWarning, match=rf"replace 1 different .* rows \[{rows[1]}\]"):
        second.record(rows, [1, 0])
    second.record(rows[1], 1)  # One's own answer is corrected without a word.
    assert campaign_at(tmp_path / "c.json").labels[rows].tolist() == [1, 1]
