import numpy as np
import sacc
from direct import BINS, SAMPLES, Sample, binned, grid, landy_szalay, pair_weights
from numpy.testing import assert_allclose
from skies import disc

import treecorr_pp as tpp


def tomographic():
    s = Sample(7, n=200, m=100, nrand=300)
    z = s.rng.random(200)
    z_phot, z_spec = z + s.rng.normal(0, 0.1, 200), z + 0 * s.truth
    bins = tpp.redshift_bins([0, 0.5, 1], x=s.xy[:, 0], y=s.xy[:, 1], z_phot=z_phot, z_spec=z_spec)
    return (
        s,
        bins,
        tpp.tomography(bins, s.randoms(), BINS, patch_centers=grid(2), cross_patch_weight="simple"),
    )


def test_tomography_is_the_direct_sum_with_one_rr(processed):
    s, bins, result = tomographic()
    assert result.pairs == [(0, 0), (0, 1), (1, 1)] and len(processed) == 3 + 2 + 1

    def direct(keep, rand):
        xy, labels = s.xy[keep], [(cat.noisy[keep], cat.truth[keep]) for cat in bins]
        w, r = s.w[keep], lambda a, b: np.linalg.norm(a[:, None] - b, axis=2)
        autos = [landy_szalay(xy, rand, w, *pair) for pair in labels]
        pairs = pair_weights(w, *labels[0], other=labels[1])[1]
        each = [pair_weights(w, *pair)[0] for pair in labels]
        dr = sum(binned(r(xy, rand), e[:, None]) / (e.sum() * len(rand)) for e in each)
        rr = binned(r(rand, rand), 1.0) / len(rand) ** 2
        return np.concatenate([autos[0], (binned(r(xy, xy), pairs) / pairs.sum() - dr + rr) / rr, autos[1]])

    assert_allclose(result.xi, direct(slice(None), s.rand), atol=1e-6)
    patch, rand = s.catalog(patch_centers=grid(2)).patch, s.randoms(patch_centers=grid(2)).patch
    rows = [direct(patch != k, s.rand[rand != k]) for k in range(4)]
    assert_allclose(result.cov, 3 * np.cov(np.transpose(rows), ddof=0), atol=1e-7)
    assert_allclose(result.label_cov().diagonal()[4:8], result[1, 0].label_cov().diagonal())


def test_tomography_files(tmp_path):
    result = tomographic()[2]
    result.write(tmp_path / "t.txt")
    for path in (tmp_path / "t.txt", SAMPLES / "tomography_v1.fits", SAMPLES / "tomography_v2.fits"):
        loaded = tpp.Tomography.from_file(path)
        assert_allclose(loaded.cov, result.cov, rtol=1e-6)
        assert_allclose(loaded[0, 1].dd.estimate_cov("jackknife"), result.cov[4:8, 4:8], rtol=1e-6)
        assert str(loaded) == str(result)
    assert result.plot(tmp_path / "t.png").shape == (2, 2)


def test_sacc_reads_back_in_order(mock, tmp_path):
    z = np.random.default_rng(8).random(len(mock.noisy))
    bins = tpp.redshift_bins([0, 0.3, 0.6, 1], **mock.positions, z_phot=z**1.2, z_spec=z + 0 * mock.truth)
    config = {"min_sep": 0.1, "max_sep": 1, "nbins": 3, "sep_units": "deg"}
    result, names = tpp.tomography(bins, disc(4), config, npatch=5, nrandoms=4000), ["z", "m", "a"]
    result.to_sacc(tmp_path / "w.sacc", tracers=dict.fromkeys(names, (z[:5], z[:5])))
    data = sacc.Sacc.load_fits(str(tmp_path / "w.sacc"))
    order = np.concatenate([data.indices("galaxy_density_xi", (names[i], names[j])) for i, j in result.pairs])
    assert_allclose(data.mean[order], result.xi)
    assert_allclose(data.covariance.dense[np.ix_(order, order)], result.cov)
    assert_allclose(np.array(data.get_tag("theta"))[order], 60 * result.theta)
    assert_allclose(result[0, 0].to_sacc().mean, result[0, 0].xi)
