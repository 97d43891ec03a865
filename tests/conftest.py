import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

os.environ.setdefault("OMP_WAIT_POLICY", "passive")  # spinning threads crawl on a shared machine
# pytest's workers, which start after this, already fill the cores. Tests of threads ask for their own.
os.environ.setdefault("OMP_NUM_THREADS", "1")
matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    """The folder of outside data, which sits beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the outside data is not here")
    return folder


@pytest.fixture
def processed(monkeypatch):
    """The job of each count that is made."""
    from treecorr_pp._counting import loop  # TreeCorr must not load before OMP_WAIT_POLICY is set.

    jobs, count = [], loop.count
    monkeypatch.setattr(
        loop, "count", lambda counter, job, *more: jobs.append(job) or count(counter, job, *more)
    )
    return jobs
