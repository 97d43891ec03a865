import numpy as np
import pytest
import sacc
from direct import BINS, SAMPLES, Sample, binned, grid, landy_szalay, pair_weights, raised
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from skies import SKY, disc, mean_angles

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
    assert_allclose(result.cov, raised(3 * np.cov(np.transpose(rows), ddof=0), result), atol=1e-7)
    assert_allclose(result.label_cov().diagonal()[4:8], result[1, 0].label_cov().diagonal())


def test_tomography_files(tmp_path):
    result = tomographic()[2]
    result.write(tmp_path / "t.txt")
    for path in (tmp_path / "t.txt", *SAMPLES.glob("tomography_v*.fits")):
        loaded = tpp.Tomography.from_file(path)
        assert_allclose(raised(loaded.cov, loaded), result.cov, rtol=1e-6)  # as older files were not
        assert_allclose(loaded[0, 1].dd.estimate_cov("jackknife"), result.cov[4:8, 4:8], rtol=1e-6)
        assert_allclose([loaded.xi, loaded.naive], [result.xi, result.naive], rtol=1e-6)
        is_same = np.isclose(loaded.sigma, result.sigma)
        assert_allclose(loaded.interval[:, is_same], result.interval[:, is_same], rtol=1e-6)
        for pair in result.pairs:
            assert [*map(str, loaded[pair].report.labels)] == [*map(str, result[pair].report.labels)]
    assert str(tpp.Tomography.from_file(tmp_path / "t.txt")) == str(result)
    assert result.plot(tmp_path / "t.png").shape == (2, 2)


@pytest.mark.parametrize("pairs", ["auto", [(1, 0)], [(1, 1), (0, 1)]])
@pytest.mark.parametrize("drops", [False, True])
def test_some_pairs_are_those_parts_of_all(pairs, drops, tmp_path):
    """With `drops`, each bin lacks other objects, so their groups of labels differ."""
    s = Sample(7, n=300, m=150, nrand=300)
    z = s.rng.random(300)
    weights = [1.0 * (s.rng.random(300) > 0.2 * drops) for _ in range(2)]
    columns = {"z_phot": z + s.rng.normal(0, 0.2, 300), "z_spec": z + 0 * s.truth, "w": weights}
    bins = tpp.redshift_bins([0, 0.5, 1], x=s.xy[:, 0], y=s.xy[:, 1], **columns)
    whole, part = (tpp.tomography(bins, s.randoms(), BINS, npatch=4, pairs=each) for each in ("all", pairs))
    part.write(tmp_path / "t.fits")
    rows = np.arange(12).reshape(3, 4)[[whole.pairs.index(pair) for pair in part.pairs]].ravel()
    for found in (part, tpp.Tomography.from_file(tmp_path / "t.fits")):
        assert_allclose(found.xi, whole.xi[rows])
        assert_allclose(found.cov, whole.cov[np.ix_(rows, rows)])
        # Making the matrix positive depends a little on which rows it has.
        scale = np.sqrt(np.outer(*[whole.label_cov().diagonal()[rows]] * 2))
        assert_allclose(found.label_cov() / scale, whole.label_cov()[np.ix_(rows, rows)] / scale, atol=0.03)
        assert [each.mean for each in found.distributions] == [each.mean for each in whole.distributions]
    assert sum(ax.get_visible() for ax in part.plot(tmp_path / "t.png").ravel()) == len(part.pairs)
    with pytest.raises(KeyError, match="not measured"):
        part[0, 2]


def test_each_bin_may_have_its_own_randoms(processed):
    s, bins, _ = tomographic()
    randoms = [s.randoms(), s.randoms(x=s.rand[:, 0] ** 1.5, w=s.rand[:, 1])]
    options, before = {"patch_centers": grid(2)}, len(processed)
    result = tpp.tomography(bins, randoms, BINS, **options)
    assert len(processed) - before == 3 + 4 + 3
    for k in range(2):
        assert_allclose(result[k, k].xi, tpp.wtheta(bins[k], randoms[k], BINS, **options).xi)
    r, places = cdist, [np.c_[each.x, each.y] for each in randoms]
    each = [pair_weights(s.w, cat.noisy, cat.truth)[0] for cat in bins]
    pairs = pair_weights(s.w, bins[0].noisy, bins[0].truth, other=(bins[1].noisy, bins[1].truth))[1]

    def share(a, b, weights):
        return binned(r(a, b), weights) / weights.sum()

    rr = share(*places, np.outer(randoms[0].w, randoms[1].w))
    dr = sum(share(s.xy, places[1 - k], np.outer(each[k], randoms[1 - k].w)) for k in range(2))
    assert_allclose(result[0, 1].xi, (share(s.xy, s.xy, pairs) - dr + rr) / rr, atol=1e-5)
    swapped = tpp.tomography(bins, randoms, BINS, pairs="auto", rr_randoms=randoms[::-1], **options)
    assert_allclose(swapped[0, 0].rr.weight, result[1, 1].rr.weight)


def test_what_cannot_serve_bins_with_their_own_randoms_is_refused():
    s, bins, whole = tomographic()
    randoms = [s.randoms(), s.randoms()]
    for options in ({"rr": whole[0, 0].rr}, {"rr_randoms": s.randoms()}):
        for function in (tpp.tomography, tpp.plan):
            with pytest.raises(ValueError, match="rr is one count|one catalog for each set of randoms"):
                function(bins, randoms, BINS, npatch=4, **options)
    with pytest.raises(ValueError, match="all catalogs or all footprints"):
        tpp.tomography(bins, [s.randoms(), disc(1)], BINS, npatch=4)


def test_each_bin_may_have_its_own_footprint(mock):
    z = np.random.default_rng(8).random(len(mock.noisy))
    bins = tpp.redshift_bins([0, 0.5, 1], **mock.positions, z_phot=z**1.2, z_spec=z + 0 * mock.truth)
    masks = [disc(4), disc(3.5)]
    result = tpp.tomography(bins, masks, SKY, npatch=4, nrandoms=2000, pairs="auto")
    for k, mask in enumerate(masks):
        inside = mask.contains(mock.positions["ra"], mock.positions["dec"])
        assert result[k, k].report.labels[0].objects == inside.sum()
        assert result.distributions[k].area == mask.area


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pairs": "cross"}, "pairs must be 'all' or 'auto'"),
        ({"pairs": []}, "pairs must be"),
        ({"pairs": [(0, 2)]}, r"numbered from \(0, 0\) to \(1, 1\)"),
        ({"pairs": [(0, 1), (1, 0)]}, "twice"),
        ({"nz_edges": [0.2, 0.4]}, "targets lie outside nz_edges"),
        ({"nz_edges": [1, 0]}, "nz_edges must be finite and increasing"),
        ({"area": -1}, "square degrees"),
        ({"randoms": 3}, "randoms lists 3 catalogs, but there are 2 bins"),
    ],
)
def test_bad_options_are_refused_before_any_count(options, message, processed):
    s = Sample(7)
    z = s.rng.random(300)
    bins = tpp.redshift_bins([0, 0.5, 1], x=s.xy[:, 0], y=s.xy[:, 1], z_phot=z**1.2, z_spec=z + 0 * s.truth)
    with pytest.raises(ValueError, match=message):
        tpp.tomography(bins, [s.randoms()] * options.pop("randoms", 1), BINS, npatch=4, **options)
    assert not processed


def test_sacc_reads_back_in_order(mock, tmp_path):
    z = np.random.default_rng(8).random(len(mock.noisy))
    bins = tpp.redshift_bins([0, 0.3, 0.6, 1], **mock.positions, z_phot=z**1.2, z_spec=z + 0 * mock.truth)
    config = {"min_sep": 0.1, "max_sep": 1, "nbins": 3, "sep_units": "deg"}
    result, names = tpp.tomography(bins, disc(4), config, npatch=5, nrandoms=4000), ["z", "m", "a"]
    with pytest.warns(UserWarning, match="18 points is from 5 patches, so it has no inverse"):
        result.to_sacc(tmp_path / "w.sacc", tracers=dict.fromkeys(names, (np.sort(z[:5]), z[:5])))
    data = sacc.Sacc.load_fits(str(tmp_path / "w.sacc"))
    order = np.concatenate([data.indices("galaxy_density_xi", (names[i], names[j])) for i, j in result.pairs])
    assert_allclose(data.mean[order], result.xi)
    assert_allclose(data.covariance.dense[np.ix_(order, order)], result.cov)
    assert_allclose(
        np.array(data.get_tag("theta"))[order], np.tile(60 * mean_angles(result[0, 0].dd), 6), rtol=1e-4
    )
    with pytest.warns(tpp.CovarianceWarning, match="Hartlap"):
        assert_allclose(result[0, 0].to_sacc().mean, result[0, 0].xi)


def test_an_empty_bin_is_named_before_anything_is_counted(processed):
    s = Sample()
    z = s.rng.random(300)
    bins = tpp.redshift_bins([0, 1, 2], x=s.xy[:, 0], y=s.xy[:, 1], z_phot=z**1.2, z_spec=z + 0 * s.truth)
    with pytest.raises(ValueError, match="Bin 1: .* a redshift bin is not empty"):
        tpp.tomography(bins, s.randoms(), BINS, npatch=4)
    assert not processed
