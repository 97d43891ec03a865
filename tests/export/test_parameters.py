"""From a result to parameters: the model covariance, scale cuts, and the tests of a result."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
import sacc
import treecorr
import yaml
from astropy.cosmology import Planck18
from astropy.io import fits
from astropy.table import Table
from direct import SAMPLES, allows_false_alarms, counted
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft, stats
from skies import UNITS, disc

import treecorr_pp as tpp
from treecorr_pp._cli.main import main
from treecorr_pp._core.estimation import label_noise
from treecorr_pp._core.estimation.model_covariance import Function, Model
from treecorr_pp._correlation.covariance import label_noise_of

pytestmark = allows_false_alarms
FOOTPRINT, EDGES = disc(2.5), [0.3, 0.55, 0.8]
BINS = {"min_sep": 2, "max_sep": 20, "nbins": 4, "sep_units": "arcmin", "engine": "auto"}
SURVEY = tpp.simulate.lensing_survey(FOOTPRINT, 7000, 5000, labeled=0.4, source_z=[1.3], rng=1)
SOURCE_NZ = [(np.linspace(1.2, 1.4, 5), np.ones(5))]
follows_the_data = pytest.mark.filterwarnings("ignore:cov='model' follows the data")


@pytest.fixture(scope="module")
def vector():
    options = {"npatch": 20, "nrandoms": 7000, "pairs": "all", "shear_pairs": "all"}
    return tpp.data_vector(SURVEY.lenses(EDGES), SURVEY.sources(), FOOTPRINT, BINS, **options)


def test_the_gaussian_covariance_is_the_scatter_of_gaussian_fields():
    """Two correlated densities and a shear, with noise, on a periodic grid. Each function is a sum over its cells."""
    rng, n, cell, draws = np.random.default_rng(0), 96, 1e-4, 600
    lag = fft.fftfreq(n, 1 / n)
    x, y = np.meshgrid(lag, lag)
    radius, angle, edges = np.hypot(x, y), np.arctan2(y, x), np.array([1.7, 3.3, 5.7, 9.3, 15.4])
    rings = np.array([(low <= radius) & (radius < high) for low, high in zip(edges, edges[1:])])
    amplitude, noise = 4 * np.exp(-((2 * np.pi * radius / n * 4) ** 2) / 4), np.array([3, 2, 2.5])
    kinds = [
        ("wtheta", 0, 0),
        ("wtheta", 0, 1),
        ("wtheta", 1, 1),
        ("gammat", 0, 2),
        ("gammat", 1, 2),
        ("xip", 2, 2),
        ("xim", 2, 2),
    ]
    found = []
    for _ in range(draws):
        white = fft.fft2(rng.normal(size=(7, n, n)))
        signal = np.tensordot([[1, 0, 0], [0.6, 0.8, 0], [0.5, 0.2, 0.7]], white[:3], 1) * amplitude
        modes = signal + noise[:, None, None] * white[3:6]
        modes[2] = (modes[2] + 1j * noise[2] * white[6]) * np.exp(2j * angle)
        shear = fft.ifft2(modes[2])
        planes = [fft.ifft2(modes[a].conj() * modes[b]) for _, a, b in kinds[:-1]]
        planes[3:5] = [-plane * np.exp(-2j * angle) for plane in planes[3:5]]
        planes.append(fft.ifft2(fft.fft2(shear.conj()).conj() * modes[2]) * np.exp(-4j * angle))
        found.append([[plane.real[ring].mean() / n**2 for ring in rings] for plane in planes])
    mean, cov = np.mean(found, axis=0), np.cov(np.reshape(found, (draws, -1)).T)

    # The fields are scaled to a small w, for which the pairs' Poisson noise has no factor 1 + w.
    functions = [
        Function(kind, (a, b), 1e-4 * xi, rings.mean(axis=(1, 2)), np.zeros(4))
        for (kind, a, b), xi in zip(kinds, mean)
    ]
    model = Model(functions, cell * edges, 1e-4 * np.diag(noise**2) / n**2, np.arange(3), 1e-8 * cov, 0 * cov)
    sigma = np.sqrt(cov.diagonal())
    # A variance from these draws errs by √(2/draws); the rings on the grid and the fit to four points add 10%.
    assert_allclose(
        1e8 * model.gaussian / np.outer(sigma, sigma),
        cov / np.outer(sigma, sigma),
        atol=0.1 + 3 * (2 / draws) ** 0.5,
    )


@pytest.mark.parametrize("counts", ["randoms", "exact"])
def test_unclustered_points_have_the_noise_of_their_weights_and_randoms(counts):
    (ra, dec), w = FOOTPRINT.randoms(8000, rng=1), np.random.default_rng(0).exponential(size=8000)
    options = {"nrandoms": 16_000} if counts == "randoms" else {"mask_counts": "exact"}
    result = tpp.wtheta(tpp.PPCatalog(ra=ra, dec=dec, w=w, **UNITS), FOOTPRINT, BINS, npatch=20, **options)
    noise = np.sum(w**2) / w.sum() ** 2 + (counts == "randoms") / 16_000
    assert_allclose(
        result.covariance("model").diagonal(), 2 * noise**2 * result.rr.tot / result.rr.weight, rtol=0.25
    )


def test_a_subsample_shares_its_shot_noise_with_the_whole():
    ra, dec = FOOTPRINT.randoms(6000, rng=1)
    cats = [tpp.PPCatalog(ra=ra[:n], dec=dec[:n], **UNITS) for n in (6000, 3000)]
    model = tpp.tomography(cats, FOOTPRINT, BINS, npatch=20, mask_counts="exact")._model()
    assert_allclose(model.noise, np.array([[1, 1], [1, 2]]) / 6000, rtol=1e-6)


@follows_the_data
def test_the_model_is_near_the_jackknife_and_holds_the_label_noise(vector, tmp_path):
    cov = vector.covariance("model")
    ratios = np.sqrt(cov.diagonal()) / vector.sigma
    assert np.all(np.abs(np.log(ratios)) < 4 / np.sqrt(2 * 19)) and abs(np.log(ratios).mean()) < 0.15
    assert np.linalg.eigvalsh(cov)[0] > 0
    unlabeled = vector._shot_noise.diagonal()
    assert np.all(vector._model().noise.diagonal()[:4] > 1.05 * unlabeled[:4])
    vector.write(tmp_path / "v.fits")
    for loaded in (tpp.DataVector.from_file(tmp_path / "v.fits"), pickle.loads(pickle.dumps(vector))):
        assert_allclose(loaded.covariance("model"), cov, rtol=1e-6)
    data = vector.to_sacc(source_nz=SOURCE_NZ, cov="model")
    assert_allclose(data.covariance.dense, cov)
    assert (data.metadata["cov_origin"], data.metadata["hartlap"]) == ("model", 1)


def test_the_model_warns_of_a_joint_fit_unless_it_has_a_theory(vector):
    with pytest.warns(tpp.CovarianceWarning, match=r"ModelCovariance\(theory\)"):
        vector.covariance("model")
    data = vector.to_sacc(source_nz=SOURCE_NZ, cov=tpp.ModelCovariance(vector.xi))
    assert_allclose(data.covariance.dense, vector.covariance(tpp.ModelCovariance(vector.xi)))
    assert (data.metadata["cov_origin"], data.metadata["hartlap"]) == ("model", 1)


def test_with_a_theory_the_model_does_not_follow_the_data(vector):
    model = replace(vector._model(), theory=vector.xi)
    assert_allclose(vector.covariance(tpp.ModelCovariance(vector.xi)), model.cov)
    halved = [replace(function, xi=function.xi / 2) for function in model.functions]
    assert_allclose(replace(model, functions=halved).cov, model.cov)
    # The Gaussian covariance is a quadratic in the signal, so its third differences vanish.
    series = [replace(model, theory=k * vector.xi).gaussian.diagonal() for k in (0.1, 0.2, 0.3, 0.4)]
    assert np.all(np.diff(series, axis=0) > 0)
    assert_allclose(np.diff(series, 3, axis=0) / series[0], 0, atol=1e-6)


def test_a_cut_takes_a_theory_for_its_own_points_or_for_all(vector):
    cut = vector.cut(4)
    theory = np.where(cut.kept, 0.8 * vector.xi, np.nan)
    wanted = vector.covariance(tpp.ModelCovariance(theory))[np.ix_(cut.kept, cut.kept)]
    for given in (theory, theory[cut.kept]):
        assert_allclose(cut.covariance(tpp.ModelCovariance(given)), wanted)
    for result, bad in ((cut, theory[1:]), (vector, theory[1:]), (vector, np.nan * theory)):
        with pytest.raises(ValueError, match=f"theory must .* each of the {len(result.xi)} points"):
            result.covariance(tpp.ModelCovariance(bad))


@pytest.mark.parametrize("factor", [0, -1, 10])
def test_a_theory_that_is_far_from_the_data_draws_a_warning(vector, factor):
    with pytest.warns(tpp.CovarianceWarning, match=rf"theory for wtheta \(0, 0\) is {factor} times"):
        vector.covariance(tpp.ModelCovariance(np.r_[factor * vector.xi[:4], vector.xi[4:]]))


def test_a_matrix_that_holds_the_label_noise_or_has_another_order_is_noticed(vector, tmp_path):
    path, cut = tmp_path / "2pt.fits", vector.cut(12)
    cut.to_twopoint(path, source_nz=SOURCE_NZ)
    for result, given in ((vector, vector.cov), (cut, cut.cov), (cut, path)):
        with pytest.warns(tpp.CovarianceWarning, match="holds the label noise already"):
            result.covariance(given)
    with fits.open(path, "update") as hdus:
        del hdus["LABELCOV"]
        hdus["COVMAT"].header.update(NAME_0="xip", NAME_2="wtheta")
    with pytest.raises(ValueError, match="has the order xip, gammat, wtheta, xim"):
        cut.covariance(path)


def test_a_bin_on_a_part_of_the_sky_has_the_noise_of_its_own_area():
    """Unclustered points, for which each variance is that of the pairs. The small bin is a part of the large one."""
    ra, dec = FOOTPRINT.randoms(8000, rng=1)
    cat, masks = tpp.PPCatalog(ra=ra, dec=dec, **UNITS), [FOOTPRINT, disc(1.85)]
    result = tpp.tomography([cat, cat], masks, BINS | {"max_sep": 8}, npatch=30, mask_counts="exact")
    model = replace(result._model(), theory=np.zeros(12))
    large, both, small = (result[pair].dd.weight for pair in result.pairs)
    # Pairs within the small area are in both autos, and twice in the cross.
    wanted = [
        [1 / large, 2 * small / (large * both), 1 / large],
        [0 * both, (both + 2 * small) / both**2, 2 / both],
    ]
    found = np.einsum("aibi->abi", model.gaussian.reshape(3, 4, 3, 4))
    assert_allclose(found[0], wanted[0], rtol=0.15)
    assert_allclose(found[1, 1:], wanted[1][1:], rtol=0.15)
    assert_allclose(found[2, 2], 1 / small, rtol=0.15)


@pytest.mark.filterwarnings("ignore:One patch holds")
def test_shears_on_a_part_of_the_sky_have_the_noise_of_their_own_pairs():
    shears = {name: SURVEY.shears[0][name] for name in ("ra", "dec", "g1", "g2")}
    inside = disc(1.8).contains(shears["ra"], shears["dec"])
    sources = treecorr.Catalog(**{name: values[inside] for name, values in shears.items()}, **UNITS)
    config = BINS | {"npatch": 20, "nrandoms": 7000, "shear_pairs": "all"}
    result = tpp.data_vector(SURVEY.lenses(EDGES[:2]), [sources], FOOTPRINT, config)
    model = replace(result._model(), theory=np.zeros(16))
    shot = 2 * sources.varg**2 / result["xip", 0, 0].corr.weight
    assert_allclose(model.gaussian.diagonal()[8:12], shot, rtol=0.05)


def test_the_model_takes_a_given_rr_only_if_it_is_of_the_same_randoms():
    ra, dec = FOOTPRINT.randoms(4000, rng=1)
    rand = treecorr.Catalog(ra=ra, dec=dec, npatch=10, rng=np.random.default_rng(0), **UNITS)
    fewer = treecorr.Catalog(ra=ra[::2], dec=dec[::2], patch_centers=rand.patch_centers, **UNITS)
    (cat,), config = SURVEY.lenses(EDGES[:2]), BINS | {"nbins": 2, "engine": "trees"}
    same, other = (counted(each, cls=treecorr.NNCorrelation, config=config) for each in (rand, fewer))
    wanted = tpp.wtheta(cat, rand, config).covariance("model")
    assert_allclose(tpp.wtheta(cat, rand, config, rr=same).covariance("model"), wanted, rtol=1e-4)
    with pytest.raises(ValueError, match="same randoms in DR and RR"):
        tpp.wtheta(cat, rand, config, rr=other).covariance("model")


def test_what_the_model_cannot_do_names_the_way_out():
    config, lenses = BINS | {"nbins": 2, "npatch": 10, "nrandoms": 3000}, SURVEY.lenses(EDGES)
    for result, message in (
        (tpp.data_vector(lenses[:1], SURVEY.sources(), FOOTPRINT, config), "shear_pairs='all'"),
        (tpp.wtheta(lenses[0], FOOTPRINT, config, cat2=lenses[1]), "auto-correlation of every lens bin"),
        (tpp.wtheta(lenses[0], FOOTPRINT, config | {"npatch": None}), "with patches"),
        (tpp.wtheta(lenses[0], FOOTPRINT, config | {"npatch": 5}), "at least 10 patches"),
        (tpp.wtheta(lenses[0], FOOTPRINT, config, rr_randoms=1500), "without rr_randoms"),
        (tpp.Tomography.from_file(SAMPLES / "tomography_v3.fits"), "release 0.4"),
    ):
        with pytest.raises(ValueError, match=message):
            result.covariance("model")


@follows_the_data
def test_a_cut_has_its_own_covariance_label_noise_and_hartlap_factor(vector, tmp_path):
    cut = vector.cut({"wtheta": [4, 8], "gammat": [8, 15], "xim": 100}, 15)
    # The bins' middles are 2.9, 5.1, 9.0 and 16.0 arcmin.
    wanted = np.array(
        [[0, 1, 1, 0], [0, 0, 1, 0], [0, 0, 1, 0], [0, 0, 1, 0], [0] * 4, [1, 1, 1, 0], [0] * 4], bool
    ).ravel()
    rows = np.ix_(wanted, wanted)
    assert_array_equal(cut.kept, wanted)
    assert_array_equal(
        [cut.xi, cut.sigma, *cut.cov], [vector.xi[wanted], vector.sigma[wanted], *vector.cov[rows]]
    )
    assert (vector.hartlap, cut.hartlap) == (0, pytest.approx(10 / 19)) and "8 of 28 points" in str(cut)
    data = cut.to_sacc(source_nz=SOURCE_NZ)
    cut.to_twopoint(tmp_path / "cut.fits", source_nz=SOURCE_NZ)
    assert (
        data.metadata["hartlap"]
        == pytest.approx(cut.hartlap)
        == fits.getval(tmp_path / "cut.fits", "HARTLAP", "COVMAT")
    )
    assert_allclose([data.mean, *json.loads(data.metadata["label_cov"])], [cut.xi, *vector.label_cov()[rows]])
    assert_allclose(fits.getdata(tmp_path / "cut.fits", "COVMAT"), cut.cov)
    assert_allclose(cut.covariance("model"), vector.covariance("model")[rows])
    for size in (8, 28):
        assert_allclose(cut.covariance(np.eye(size)), np.eye(8) + cut.label_cov())


def test_a_cut_in_comoving_distance_is_one_in_angle_at_each_bins_redshift(vector):
    distances = [Planck18.comoving_distance(nz.mean).value * Planck18.h for nz in vector.distributions]
    angles = 60 * np.degrees(2 / np.array(distances))
    assert angles[0] > 5.1 > angles[1]
    assert_array_equal(vector.cut(2, cosmology=Planck18).kept, vector.cut(angles).kept)
    assert vector.cut(2, cosmology=Planck18).kept[-8:].all() and not vector.cut(4).kept[::4].any()


@pytest.mark.parametrize(
    ("limits", "message"),
    [([1, 2, 3], "each of the 2 bins"), ({"w": 3}, "names 'w'"), (100, "no point"), (-1, "0 or more")],
)
def test_bad_limits(vector, limits, message):
    with pytest.raises(ValueError, match=message):
        vector.cut(limits)


def test_the_command_cuts_its_exports(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Table(
        {
            "ra": SURVEY.positions["ra"],
            "dec": SURVEY.positions["dec"],
            "zp": SURVEY.z_phot,
            "zs": SURVEY.z_spec,
        }
    ).write("l.fits")
    Table(dict(zip(("ra", "dec"), FOOTPRINT.randoms(5000, rng=1)))).write("r.fits")
    config = (
        BINS | UNITS | {"file_name": "l.fits", "rand_file_name": "r.fits", "ra_col": "ra", "dec_col": "dec"}
    )
    config |= {
        "z_phot_col": "zp",
        "z_spec_col": "zs",
        "z_edges": EDGES,
        "pairs": "auto",
        "npatch": 12,
        "cov": "model",
    }
    config |= {
        "cut_min_sep": 2,
        "cut_cosmology": "Planck18",
        "nn_file_name": "w.fits",
        "sacc_file_name": "w.sacc",
    }
    (tmp_path / "run.yaml").write_text(yaml.safe_dump(config))
    for change, message in (
        ("npatch=null", "at least 10 patches"),
        ("npatch=5", "at least 10 patches"),
        ("max_sep=2400", "up to 30 degrees"),
        ("nn_statistic=simple", "leave out nn_statistic"),
        ("rr_nrandoms=1000", "does not go with rr_nrandoms"),
    ):
        assert main(["run", "run.yaml", change]) == 1
        assert message in capsys.readouterr().err and not (tmp_path / "w.fits").exists()
    assert main(["run", "run.yaml", "--traceback"]) == 0
    wanted, data = (
        tpp.Tomography.from_file("w.fits").cut(2, cosmology=Planck18),
        sacc.Sacc.load_fits("w.sacc"),
    )
    assert len(data) == 5
    assert_allclose([data.mean, *data.covariance.dense], [wanted.xi, *wanted.covariance("model")], rtol=1e-6)


@follows_the_data
def test_chi2_allows_for_the_patches(vector):
    cut, model = vector.cut(12), 0.9 * vector.xi
    raw = 0.01 * cut.xi @ np.linalg.solve(cut.cov, cut.xi)
    assert_allclose(cut.chi2(model[cut.kept]), [raw * 11 / 19, 7, stats.f.sf(raw * 13 / (7 * 19), 7, 13)])
    raw = 0.01 * vector.xi @ np.linalg.solve(vector.covariance("model"), vector.xi)
    assert_allclose(vector.chi2(model, cov="model", nfitted=2), [raw, 26, stats.chi2.sf(raw, 26)])
    with pytest.raises(ValueError, match="28 points from 20 patches"):
        vector.chi2(model)
    with pytest.raises(ValueError, match="each of the 28 points"):
        vector.chi2(model[1:])


def test_a_comparison_is_the_jackknife_of_the_difference():
    is_bright = np.arange(len(SURVEY.z_phot)) % 2
    bright, faint = (SURVEY.lenses([0.3, 0.8], w=1.0 * (is_bright == k))[0] for k in (0, 1))
    found = tpp.compare(bright, faint, FOOTPRINT, BINS, npatch=20, nrandoms=7000)
    counts = [found.both[k, k].dd for k in (0, 1)]
    options = {"func": lambda both: both[0].xi - both[1].xi, "cross_patch_weight": "match"}
    cov = treecorr.estimate_multi_cov(counts, "jackknife", **options)
    assert_allclose([found.difference, *found.cov], [counts[0].xi - counts[1].xi, *cov], rtol=1e-6)
    raw = found.difference @ np.linalg.solve(cov, found.difference)
    assert found.p == pytest.approx(stats.f.sf(raw * 16 / (4 * 19), 4, 16)) and f"p = {found.p:.2g}" in str(
        found
    )
    ra, dec = FOOTPRINT.randoms(3000, rng=5)
    assert (
        tpp.compare(
            bright, tpp.PPCatalog(ra=ra, dec=dec, **UNITS), FOOTPRINT, BINS, npatch=20, nrandoms=7000
        ).p
        < 1e-3
    )
    with pytest.raises(ValueError, match="very same w"):
        tpp.compare(bright, bright, FOOTPRINT, BINS, npatch=20, nrandoms=3000)


def test_exported_angles_and_pairs_carry_no_label_noise(tmp_path):
    survey = tpp.simulate.lensing_survey(FOOTPRINT, 7000, 10, labeled=0.01, rng=2)
    result = tpp.tomography(survey.lenses(EDGES), FOOTPRINT, BINS, npatch=30, nrandoms=7000, pairs="auto")
    data, edges = result.to_sacc(), np.geomspace(2, 20, 5)
    result.to_twopoint(tmp_path / "w.fits")
    middles = [np.average(r := np.linspace(*ends, 9999), weights=r) for ends in zip(edges, edges[1:])]
    assert_allclose(
        [data.get_tag("theta"), fits.getdata(tmp_path / "w.fits", "wtheta")["ANG"]],
        [2 * middles] * 2,
        rtol=1e-4,
    )
    first = result[0, 0]
    assert_allclose(
        data.get_tag("npair")[:4], first.dd.tot * first.rr.weight / first.rr.tot * (1 + first.naive), rtol=0.1
    )


def test_a_blueshift_is_in_the_first_cell():
    z = np.r_[np.full(20, -0.001), np.random.default_rng(0).uniform(0, 0.1, 480)]
    (cat,) = tpp.redshift_bins([-0.01, 0.15], x=z, y=np.arange(500.0), z_spec=z)
    z, nz = tpp.redshift_distribution(cat).table()
    assert z[0] > 0 and np.sum(nz) * (z[1] - z[0]) == pytest.approx(1)


def test_bins_without_an_nz_are_named(vector):
    with pytest.warns(tpp.InputWarning, match="source_nz"):
        vector.cut(12).to_sacc()


def test_joined_label_noise_has_one_row_for_each_group(vector):
    parts = [label_noise_of(spectrum.corr) for spectrum in vector.spectra[:5]]
    joined = label_noise.joined(parts)
    assert len(joined.values) == len(np.unique(parts[0].groups[["cell", "index"]]))
    assert_allclose(joined.variance, np.concatenate([part.variance for part in parts]), rtol=1e-9)
