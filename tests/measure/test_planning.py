import numpy as np
import pytest
from direct import BINS, Sample, allows_false_alarms, landy_szalay
from numpy.testing import assert_allclose

import treecorr_pp as tpp


@allows_false_alarms
def test_the_plan_forecasts_the_scatter_of_a_larger_sample():
    s, draws = Sample(11, n=600, nrand=200), 200
    s.xy[s.truth_all == 1] **= 1.5
    s.noisy = np.where(
        s.rng.random(600) < 0.8, np.maximum(s.noisy, s.truth_all), s.noisy
    )  # few targets are missed
    pilots = [s.catalog(truth=s.labels(s.rng.choice(600, 120, replace=False))) for _ in range(12)]
    plans = [tpp.plan(pilot, s.randoms(), BINS, sizes=[250, 400]) for pilot in pilots]
    xi = [
        landy_szalay(s.xy, s.rand, s.w, s.noisy, s.labels(s.rng.choice(600, 250, replace=False)))
        for _ in range(draws)
    ]
    forecasts, squares = np.array([plan.simple[0] ** 2 for plan in plans]), (xi - np.mean(xi, axis=0)) ** 2
    error = np.hypot(*(x.std(axis=0) / np.sqrt(len(x)) for x in (squares, forecasts)))
    assert (np.abs(forecasts.mean(axis=0) - squares.mean(axis=0)) < 3.5 * error).all()
    for plan in plans:
        assert list(plan.split.sum(axis=1)) == [250, 400]
        assert (np.mean((plan.best / plan.simple) ** 2, axis=1) <= 1.001).all()
    with pytest.raises(ValueError, match="sizes must be"):
        tpp.plan(pilots[0], s.randoms(), BINS, sizes=[5000])


def test_one_plan_serves_all_bins():
    s = Sample(12, n=600, m=200, nrand=300)
    z, strata = s.rng.random(600), s.xy[:, 0] > 0.5
    columns = {
        "x": s.xy[:, 0],
        "y": s.xy[:, 1],
        "z_phot": z + s.rng.normal(0, 0.1, 600),
        "z_spec": z + 0 * s.truth,
    }
    bins = tpp.redshift_bins([0, 0.3, 0.6], **columns, strata=strata)
    both = tpp.plan(bins, s.randoms(), BINS, sizes=[300])
    alone = [tpp.plan(cat, s.randoms(), BINS, sizes=[300]) for cat in bins]
    assert_allclose(both.simple, np.hstack([each.simple for each in alone]))
    assert_allclose(both.other_errors, np.hstack([each.other_errors for each in alone]))
    low, high = np.sort([each.split[0, 0] for each in alone])
    assert low <= both.split[0, 0] <= high and both.split.sum() == 300
    by_photo_z = tpp.plan(tpp.redshift_bins([0, 0.3, 0.6], **columns), s.randoms(), BINS, sizes=[300])
    assert by_photo_z.strata == ["no bin", "bin 0", "bin 1"] and "Bin 1" in str(by_photo_z)
    assert np.mean((by_photo_z.best / by_photo_z.simple) ** 2) < 1
    with pytest.raises(ValueError, match="same objects, spectra and strata"):
        tpp.plan(tpp.redshift_bins([0, 0.3, 0.6], **columns, w=[s.w, 1.0 * (z > 0.05)]), s.randoms(), BINS)
