import pytest
from direct import BINS, Sample, counted, grid
from numpy.testing import assert_allclose

from treecorr_pp._counting import job


@pytest.mark.parametrize("is_auto", [True, False])
def test_low_mem_keeps_to_its_budget_and_loads_less_with_more(is_auto, monkeypatch):
    """Here an object stands for a tenth of an MB, and a patch has about 16."""
    s, config, made, held = Sample(1, n=1000, m=300, nrand=1000), BINS | {"max_sep": 0.2}, [], []
    cats = [s.catalog(patch_centers=grid(8)), s.randoms(patch_centers=grid(8))][: 2 - is_auto]
    wanted, visit, patch = counted(*cats, config=config), job.Job.visit, job.Patch

    def watched(self, groups):
        for patches in visit(self, groups):
            held.append(sum(len(each.sample) for each in self._loaded.values() if each not in patches))
            yield patches
        assert not self._loaded

    monkeypatch.setattr(job, "_BYTES_PER_OBJECT", 2**20 / 10)
    monkeypatch.setattr(job, "Patch", lambda *args: made.append(args[2]) or patch(*args))
    monkeypatch.setattr(job.Job, "visit", watched)
    loads = []
    for megabytes in (1.01, 15):
        del made[:], held[:]
        found = counted(*cats, config=config, low_mem=megabytes)
        assert_allclose([found.weight, found.meanr], [wanted.weight, wanted.meanr])
        assert max(held) <= 10 * megabytes
        loads.append(len(made) - 64 * len(cats))  # less the first look at each
    assert loads[1] < 0.4 * loads[0]
