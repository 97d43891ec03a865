"""What would exhaust the memory or the cores is refused, or kept within bounds."""

import numpy as np
import pytest
import threadpoolctl
import treecorr
from direct import BINS, Sample
from sklearn.ensemble import HistGradientBoostingClassifier

import treecorr_pp as tpp
from treecorr_pp._threads import allowed_threads

S = Sample(1)


@pytest.mark.parametrize("cls", [tpp.PPNNCorrelation, tpp.PPNGCorrelation, tpp.PPNKCorrelation])
@pytest.mark.parametrize(
    "options", [{"nbins": 2e6}, {"nbins": 1e5, "var_method": "jackknife"}, {"nbins": 2, "num_bootstrap": 1e9}]
)
def test_every_class_has_the_limits(cls, options):
    with pytest.raises(ValueError, match="beyond the limit"):
        cls(min_sep=1, max_sep=10, **options)


def test_one_call_refuses_a_covariance_that_cannot_fit():
    with pytest.raises(ValueError, match="nbins"):
        tpp.wtheta(S.catalog(), S.randoms(), BINS | {"nbins": 100_000}, npatch=4)


@pytest.mark.parametrize(("setting", "threads"), [("1", 1), ("1,4", 1), ("", None), ("9999", None)])
def test_the_default_threads(monkeypatch, setting, threads):
    from joblib import cpu_count

    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    assert (allowed_threads(), allowed_threads(3)) == (threads or cpu_count(), 3)


def test_counts_and_learning_keep_to_the_threads_allowed(monkeypatch):
    seen, fit = [], HistGradientBoostingClassifier.fit

    def watched(*args, **kwargs):
        seen.extend(
            pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "openmp"
        )
        return fit(*args, **kwargs)

    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setattr(HistGradientBoostingClassifier, "fit", watched)
    treecorr.set_omp_threads(2)
    s = Sample(1, n=2000, m=600)
    cat = s.catalog(features=np.random.default_rng(0).random(2000)).learned()
    assert seen and set(seen) == {1}
    original, seen = treecorr.corr2base.set_omp_threads, []
    monkeypatch.setattr(
        treecorr.corr2base, "set_omp_threads", lambda n, *a: seen.append(n) or original(n, *a)
    )
    tpp.wtheta(cat, s.randoms(), BINS)
    assert seen and set(seen) == {1}
