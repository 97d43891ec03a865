import itertools
import pickle

import numpy as np
import pytest
import sacc
from direct import Sample, grid
from numpy.testing import assert_allclose
from skies import SKY, UNITS, disc

import treecorr_pp as tpp
from treecorr_pp._catalog.base import sample_of
from treecorr_pp._core.estimation.redshifts import Spectra

EDGES = np.array([0, 0.3, 0.4, 0.6, 1.0])


def sample(seed, **options):
    s = Sample(seed, weighted=True, **options)
    s.z = s.rng.random(len(s.w))
    return s


@pytest.mark.parametrize("options", [{}, {"patch_centers": grid(3)}])
def test_it_is_the_weighted_histogram_of_the_spectra(options):
    s = sample(1)
    chance, labeled = np.where(s.noisy > 0, 0.35, 0.25), ~np.isnan(s.truth)
    found = tpp.redshift_distribution(s.catalog(z_spec=s.z, label_prob=chance, **options), EDGES, area=2)
    z, targets, selected = (x[labeled] for x in (s.z, s.w * s.truth / chance, s.w * s.noisy / chance))
    assert_allclose(found.nz, np.histogram(z, EDGES, weights=targets, density=True)[0])
    assert_allclose(found.naive, np.histogram(z, EDGES, weights=selected, density=True)[0])
    assert_allclose(
        [found.mean, found.naive_mean], [np.average(z, weights=each) for each in (targets, selected)]
    )
    residuals = ((s.truth - s.noisy) / chance)[labeled]
    assert_allclose([found.number, 7200 * found.density], s.noisy.sum() + residuals.sum())
    assert_allclose(found.number_error**2, (1 - chance[labeled]) @ residuals**2)
    assert (found.naive_number, found.spectra) == (s.noisy.sum(), np.nansum(s.truth))
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def designs(s):
    """For each design, every sample of a tiny catalog with its chance."""
    strata, chance = np.arange(8) // 4, np.array([1, 1, 0.2, 0.5, 0.7, 0.4, 0.9, 1])
    halves = itertools.product(itertools.combinations(range(4), 2), itertools.combinations(range(4, 8), 3))
    flags = [np.array([1, 1, *middle, 1], bool) for middle in itertools.product([0, 1], repeat=5)]
    yield [(1, truth, {}) for truth in s.label_sets(3)]
    yield [(1, s.labels(a + b), {"strata": strata}) for a, b in halves]
    yield [
        (np.where(f, chance, 1 - chance).prod(), s.labels(np.flatnonzero(f)), {"label_prob": chance})
        for f in flags
    ]


def test_the_sums_and_their_covariance_are_unbiased_over_all_samples():
    s = sample(3, n=8, m=3, soft=True)
    for samples in designs(s):
        chances, sums, covs = [chance for chance, *_ in samples], [], []
        for _, truth, design in samples:
            spectra = Spectra.of(sample_of(s.catalog(truth=truth, z_spec=s.z, **design)))
            cells = spectra.cells(EDGES)
            sums.append(
                [*np.bincount(cells, spectra.target, 4), spectra.predicted[0] + spectra.residual.sum()]
            )
            covs.append(spectra.cov_of_sums(spectra.target, cells, 4))
        wanted = [*np.histogram(s.z, EDGES, weights=s.w * s.truth_all)[0], s.truth_all.sum()]
        assert_allclose(np.average(sums, axis=0, weights=chances), wanted, atol=1e-12)
        scatter = np.cov(np.transpose(sums)[:4], aweights=chances, ddof=0)
        assert_allclose(np.average(covs, axis=0, weights=chances), scatter, atol=1e-12)


def test_the_errors_are_the_scatter_over_samples():
    s = sample(4, n=2000)
    found = [
        tpp.redshift_distribution(
            s.catalog(truth=s.labels(s.rng.choice(2000, 500, replace=False)), z_spec=s.z), EDGES
        )
        for _ in range(200)
    ]
    targets = s.w * s.truth_all
    wanted = [
        *np.histogram(s.z, EDGES, weights=targets, density=True)[0],
        np.average(s.z, weights=targets),
        s.truth_all.sum(),
    ]
    pulls = np.array(
        [
            (np.r_[f.nz, f.mean, f.number] - wanted) / np.r_[f.sigma, f.mean_error, f.number_error]
            for f in found
        ]
    )
    assert (np.abs(pulls.mean(axis=0)) < 3.5 / np.sqrt(200)).all()
    assert (np.abs(pulls.var(axis=0) - 1) < 3.5 * np.sqrt(2 / 200)).all()


def test_a_cut_catalog_gives_its_parents():
    s = sample(5)
    rows = (s.noisy > 0) | ~np.isnan(s.truth)
    columns = {"x": s.xy[:, 0], "y": s.xy[:, 1], "w": s.w, "noisy": s.noisy, "truth": s.truth, "z_spec": s.z}
    whole = tpp.redshift_distribution(tpp.PPCatalog(**columns))
    cut = tpp.redshift_distribution(
        tpp.PPCatalog(**{k: v[rows] for k, v in columns.items()}, parent_size=300)
    )
    for name in ("nz", "cov", "number", "number_error"):
        assert_allclose(getattr(cut, name), getattr(whole, name), atol=1e-12)


def test_rounded_redshifts_fill_each_cell_alike():
    z = np.tile(np.arange(40, 60) / 100, 2).astype(np.float32)
    (cat,) = tpp.redshift_bins([0.4, 0.6], x=np.arange(40.0), y=z, z_phot=z, z_spec=z, labeled=True)
    assert_allclose(tpp.redshift_distribution(cat).nz[39:61], [0, *[5] * 20, 0])


def test_a_target_just_inside_the_last_edge_is_in_the_last_cell():
    z = np.array([0.45, 0.5999999])
    (cat,) = tpp.redshift_bins([0.4, 0.6], x=z, y=z, z_phot=z, z_spec=z, labeled=True)
    assert_allclose(tpp.redshift_distribution(cat, [0.4, 0.5, 0.6]).nz, 5)


def test_what_is_missing_is_named():
    s = sample(6)
    with pytest.raises(ValueError, match="no redshifts"):
        tpp.redshift_distribution(s.catalog())
    with pytest.raises(ValueError, match="z_spec is -99.0 in row .* Every labeled target needs"):
        s.catalog(z_spec=np.where(s.z > 0.9, -99, s.z))
    strata = s.xy[:, 0] > 0.5
    trusted = s.catalog(truth=np.where(strata, s.truth, np.nan), z_spec=s.z, strata=strata, trust_noisy=True)
    with pytest.warns(UserWarning, match="trust_noisy stands in for spectra"):
        tpp.redshift_distribution(trusted)


def test_one_bin_takes_its_distribution_into_files_and_sacc(mock, tmp_path):
    z = np.random.default_rng(8).random(len(mock.noisy))
    (cat,) = tpp.redshift_bins([0.2, 0.7], **mock.positions, z_phot=z**1.2, z_spec=z + 0 * mock.truth)
    wanted = tpp.redshift_distribution(cat, area=disc(4).area)
    tpp.wtheta(cat, disc(4), SKY, nrandoms=2000).write(tmp_path / "w.fits")
    for name in ("w.sacc", "w.hdf5"):
        tpp.Result.from_file(tmp_path / "w.fits").to_sacc(tmp_path / name)
        data = sacc.Sacc.load(str(tmp_path / name))
        tracer = data.tracers["lens_0"]
        assert_allclose([tracer.z, tracer.nz], wanted.table())
        assert_allclose(tracer.extra_columns["nz_error"][:350:5], wanted.sigma[:70])
        assert_allclose(
            [data.metadata["lens_0_density"], data.metadata["lens_0_mean_z"]], [wanted.density, wanted.mean]
        )
        assert data.metadata["lens_0_nz"] == "true targets" and all(data.get_tag("corrected"))
    randoms = tpp.PPCatalog(**dict(zip(("ra", "dec"), disc(4).randoms(1000, rng=0))), **UNITS)
    for config, area in (
        (SKY, None),
        (SKY | {"area": 50}, 50),
    ):  # A mask that only cuts says nothing of the area.
        assert tpp.wtheta(cat, randoms, config, footprint=disc(9)).distributions[0].area == area
    assert len(wanted.plot(tmp_path / "nz.png").patches) == 3


@pytest.mark.parametrize("rows", [slice(0, 10), slice(60, 70)], ids=["targets", "contaminants"])
def test_a_mark_among_the_redshifts_is_not_used_in_silence(rows):
    x, y, z = np.random.default_rng(0).random((3, 200))
    truth = np.r_[np.ones(60), np.zeros(40), np.full(100, np.nan)]
    columns = {"x": x, "y": y, "noisy": x > 0.3, "truth": truth}
    z[99], z[150] = -99, 9.99  # Neither is used: one is no redshift, and the other has no label.
    assert tpp.redshift_distribution(tpp.PPCatalog(**columns, z_spec=z)).mean == pytest.approx(z[:60].mean())
    z[rows] = 9.99
    with pytest.warns(UserWarning, match="z_spec is 9.99 for some labeled objects"):
        tpp.PPCatalog(**columns, z_spec=z)
