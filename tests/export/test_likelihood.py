"""What a likelihood reads from an export: the n(z), the covariance, and the numbers that lensing needs."""

import json

import numpy as np
import pytest
import sacc
import treecorr
import twopoint
from astropy.io import fits
from astropy.table import Table
from direct import allows_false_alarms
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from skies import UNITS, disc

import treecorr_pp as tpp
from treecorr_pp._core.estimation.shrinkage import shrunk_covariance
from treecorr_pp._reading.redshift_tables import read_curves

pytestmark = [allows_false_alarms, pytest.mark.filterwarnings("ignore::treecorr_pp.FewLabelsWarning")]
FOOTPRINT, EDGES = disc(2), [0.3, 0.5, 0.7]
CONFIG = {"min_sep": 3, "max_sep": 20, "nbins": 2, "sep_units": "arcmin", "npatch": 24, "nrandoms": 6000}
SURVEY = tpp.simulate.lensing_survey(FOOTPRINT, 6000, 4000, labeled=0.3, rng=1)
GRID = np.arange(0.025, 2, 0.05)
NZ = np.exp(-0.5 * ((GRID - 0.9) / 0.2) ** 2)
SOURCE_NZ = [(GRID, NZ), (GRID, NZ[::-1])]


@pytest.fixture(scope="module")
def vector():
    options = {"lensing_pairs": [(0, 1), (1, 1)], "correction": "blend"}
    return tpp.data_vector(SURVEY.lenses(EDGES), SURVEY.sources(), FOOTPRINT, CONFIG, **options)


def integrals(z, nz):
    """Of n and of n², as a code that interpolates the table finds them."""
    fine = np.linspace(z[0], z[-1], 20_000)
    return [np.trapezoid(np.interp(fine, z, nz) ** power, fine) for power in (1, 2)]


@pytest.mark.parametrize(
    ("shape", "right"), [(stats.uniform(0.3, 0.2), 5), (stats.beta(2, 1, 0.3, 0.2), 20 / 3)]
)
def test_the_table_of_a_hundred_spectra_has_the_right_integrals(shape, right):
    rng, found = np.random.default_rng(0), []
    for _ in range(draws := 100):
        x, z_spec = rng.random(1000), np.r_[shape.rvs(100, random_state=rng), np.full(900, np.nan)]
        (cat,) = tpp.redshift_bins([0.3, 0.5], x=x, y=x, z_phot=np.full(1000, 0.4), z_spec=z_spec)
        z, nz = tpp.redshift_distribution(cat, np.linspace(0.3, 0.5, 5)).table()
        assert not nz[(z < 0.3) | (z > 0.5)].any() and nz.min() >= 0 and nz[z < 0.5][-1] > 1
        found.append(integrals(z, nz))
    area, square = np.transpose(found)
    assert_allclose(area, 1, atol=1e-4)
    assert abs(square.mean() / right - 1) < max(0.02, 3 * square.std() / right / np.sqrt(draws))


def test_both_formats_hold_the_table_the_histogram_and_its_covariance(vector, tmp_path):
    vector.to_sacc(tmp_path / "v.sacc", source_nz=SOURCE_NZ)
    vector.to_twopoint(tmp_path / "v.fits", source_nz=SOURCE_NZ)
    data, two = (
        sacc.Sacc.load_fits(str(tmp_path / "v.sacc")),
        twopoint.TwoPointFile.from_fits(tmp_path / "v.fits"),
    )
    assert sorted(data.tracers) == ["lens_0", "lens_1", "source_1"]  # Source 0 has no points.
    targets, tracer = vector.distributions[1], data.tracers["lens_1"]
    assert_allclose([tracer.nz, two.get_kernel("nz_lens").nzs[1]], [targets.table()[1]] * 2, atol=1e-9)
    assert_allclose(tracer.extra_columns["nz_raw"][2::5][:75], targets.nz[:75])
    inside = (targets.z > 0.5) & (targets.z < 0.7)
    for cov in (
        json.loads(data.metadata["lens_1_nz_cov"]),
        fits.getdata(tmp_path / "v.fits", "NZCOV2")["COV"],
    ):
        assert_allclose(cov, targets.cov[np.ix_(inside, inside)])
    for noise in (json.loads(data.metadata["label_cov"]), fits.getdata(tmp_path / "v.fits", "LABELCOV")):
        assert_allclose(noise, vector.label_cov())
    assert (
        data.metadata["hartlap"]
        == pytest.approx(14 / 23)
        == fits.getval(tmp_path / "v.fits", "HARTLAP", "COVMAT")
    )

    assert_allclose(data.get_tag("npair"), np.concatenate([each.npairs for each in two.spectra]))
    # The files hold the selection's pairs, scaled to the targets' number. test_parameters.py checks that closely.
    assert_allclose(
        data.get_tag("npair"), np.concatenate([each.corr.npairs for each in vector.spectra]), rtol=0.2
    )
    shears, sources = SURVEY.shears[1], two.get_kernel("nz_source")
    sigma_e, density = (
        np.sqrt(np.mean(shears["g1"] ** 2 + shears["g2"] ** 2) / 2),
        4000 / FOOTPRINT.area / 3600,
    )
    assert_allclose([sources.sigma_e[1], data.metadata["source_1_sigma_e"]], sigma_e)
    assert_allclose([sources.ngal[1], data.metadata["source_1_n_eff"]], density)


@pytest.mark.parametrize(("radius", "is_known"), [(2, True), (3, False)])
def test_a_mask_gives_the_density_if_the_randoms_fill_it(radius, is_known):
    ra, dec = FOOTPRINT.randoms(6000, rng=1)
    options = CONFIG | {"nrandoms": None, "footprint": disc(radius), "pairs": "auto"}
    result = tpp.tomography(SURVEY.lenses(EDGES[:2]), treecorr.Catalog(ra=ra, dec=dec, **UNITS), options)
    assert result.distributions[0].area == (FOOTPRINT.area if is_known else None)


def test_a_given_covariance_gets_the_label_noise(vector, tmp_path):
    theory = 1e-6 * (np.eye(8) + 0.3)
    np.save(tmp_path / "cov.npy", theory), np.savetxt(tmp_path / "cov.txt", theory)
    for given in (theory, tmp_path / "cov.npy", tmp_path / "cov.txt"):
        data = vector.to_sacc(source_nz=SOURCE_NZ, cov=given)
        rest = data.covariance.dense - theory - vector.label_cov()
        assert_allclose(rest[0, 1], vector[("wtheta", 0, 0)].corr.added_cov()[0, 1])
        assert_allclose(rest[4:], 0, atol=1e-15)
        assert (data.metadata["cov_origin"], data.metadata["hartlap"]) == ("given", 1)
    for bad, message in (
        (theory[1:, 1:], "8 by 8"),
        (np.triu(theory), "symmetric"),
        (np.nan * theory, "finite"),
    ):
        with pytest.raises(ValueError, match=message):
            vector.to_sacc(cov=bad)


def test_no_file_or_plot_has_an_error_below_the_label_noise(tmp_path):
    survey = tpp.simulate.lensing_survey(FOOTPRINT, 6000, 100, labeled=0.012, rng=2)
    result = tpp.wtheta(survey.lenses(EDGES[:2])[0], FOOTPRINT, CONFIG, min_sep=0.5, max_sep=3)
    noise = np.sqrt(result.label_cov().diagonal())
    assert np.any(treecorr.estimate_multi_cov([result.dd], "jackknife").diagonal() < (0.8 * noise) ** 2)
    assert np.all(result.sigma >= noise * (1 - 1e-12))
    result.write(tmp_path / "w.fits")
    bars = result.plot(tmp_path / "w.png").containers[-1].lines[2][0].get_segments()
    shown = [np.ptp(bars, axis=1)[:, 1] / 2 / result.theta, Table.read(tmp_path / "w.fits", 1)["sigma_xi"]]
    assert_allclose([*shown, np.sqrt(result.to_sacc().covariance.dense.diagonal())], [result.sigma] * 3)


def test_bins_without_pairs_are_left_out(tmp_path):
    config = CONFIG | {"min_sep": 1e-6, "nbins": 3, "pairs": []}
    result = tpp.data_vector(SURVEY.lenses(EDGES[:2]), SURVEY.sources()[:1], FOOTPRINT, config)
    has_pairs = result.spectra[0].corr.weight != 0
    assert [spectrum.kind for spectrum in result.spectra] == ["gammat"] and 0 < has_pairs.sum() < 3
    with pytest.warns(tpp.InputWarning, match="hold no pairs"):
        assert_array_equal(result.to_sacc(source_nz=SOURCE_NZ[:1]).mean, result.xi[has_pairs])
        result.to_twopoint(tmp_path / "v.fits", source_nz=SOURCE_NZ[:1])
    assert_array_equal(
        twopoint.TwoPointFile.from_fits(tmp_path / "v.fits").spectra[0].value, result.xi[has_pairs]
    )
    result.write(tmp_path / "own.fits")
    assert_array_equal(np.isnan(fits.getdata(tmp_path / "own.fits", 1)["xi"]), ~has_pairs)
    again = tpp.DataVector.from_file(tmp_path / "own.fits")
    assert str(again) == str(result) and again.label_cov().shape == (3, 3) and again.interval.shape == (2, 3)


def test_a_long_vector_warns_and_can_be_shrunk():
    result = tpp.tomography(SURVEY.lenses(EDGES), FOOTPRINT, CONFIG, nbins=6)
    with pytest.warns(tpp.CovarianceWarning, match="Hartlap factor 0.17"):
        plain = result.to_sacc().covariance.dense
    with pytest.warns(tpp.CovarianceWarning, match="understates the errors of fitted parameters"):
        shrunk = result.to_sacc(cov="shrunk").covariance.dense
    scale = np.outer(result.sigma, result.sigma)
    assert np.linalg.cond(shrunk / scale) < np.linalg.cond(plain / scale) / 10
    assert np.mean(shrunk.diagonal() / result.cov.diagonal()) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("patches", [50, 110, 250])
def test_the_shrunk_covariance_gives_the_right_chi_squared(patches):
    rng, size = np.random.default_rng(0), 100
    cov = np.kron(0.4 + 0.6 * np.eye(10), 0.6 ** np.abs(np.subtract.outer(range(10), range(10))))
    chi2 = []
    for _ in range(draws := 12):
        values = rng.multivariate_normal(np.zeros(size), patches * cov, patches)
        shrunk = shrunk_covariance((values.sum(axis=0) - values) / (patches - 1))
        chi2.append(np.trace(np.linalg.solve(shrunk, cov)) / size)  # the mean over all data vectors
    assert np.mean(chi2) == pytest.approx(1, abs=0.1 + 3 * np.std(chi2) / np.sqrt(draws))


def test_the_sources_nz_is_read_in_the_forms_that_people_have(tmp_path):
    edges, path = np.r_[GRID - 0.025, 2], tmp_path / "nz.txt"
    table = Table({"BIN1": NZ, "ERR1": 0.1 * NZ, "Z_LOW": edges[:-1], "Z_HIGH": edges[1:]})
    other = fits.BinTableHDU(Table({"Z_MID": GRID, "BIN1": NZ[::-1]}), name="nz_lens")
    fits.HDUList([fits.PrimaryHDU(), other, fits.BinTableHDU(table, name="nz_source")]).writeto(
        tmp_path / "2pt.fits"
    )
    np.savetxt(path, np.c_[edges[:-1], NZ], header="binstart, density")
    forms = [
        [(GRID, NZ)],
        (GRID, NZ),
        [(edges, NZ)],
        [np.c_[GRID, NZ]],
        np.c_[GRID, NZ],
        np.array([GRID, NZ]),
    ]
    for given in (*forms, table, {"nz": NZ, "z": GRID}, tmp_path / "2pt.fits", path, [path]):
        assert_allclose(read_curves(given, "source", 1), [(GRID, NZ)])
    assert_allclose(read_curves(np.c_[GRID, NZ, NZ[::-1]], "source", 2), SOURCE_NZ)
    for given, message in (
        ([(NZ, GRID)], "swapped"),
        ({"a": GRID, "b": NZ}, "no column of redshifts"),
        (SOURCE_NZ, "one for each"),
    ):
        with pytest.raises(ValueError, match=message):
            read_curves(given, "source", 1)
    np.savetxt(path, np.c_[edges[:-1], NZ])
    with pytest.warns(tpp.InputWarning, match="z_low"):
        read_curves(path, "source", 1)


def test_the_boost_and_the_cross_shear_are_treecorrs(vector):
    ra, dec = FOOTPRINT.randoms(6000, rng=1)
    rand = treecorr.Catalog(ra=ra, dec=dec, npatch=12, rng=np.random.default_rng(0), **UNITS)
    lenses = treecorr.Catalog(**SURVEY.positions, patch_centers=rand.patch_centers)
    sources = SURVEY.sources(patch_centers=rand.patch_centers)[1]
    bins = {"min_sep": 3, "max_sep": 20, "nbins": 2, "sep_units": "arcmin", "bin_slop": 0, "angle_slop": 0}
    found = tpp.data_vector([lenses], [sources], rand, bins, pairs=[]).spectra[0]
    ng, rg = treecorr.NGCorrelation(bins), treecorr.NGCorrelation(bins)
    ng.process(lenses, sources), rg.process(rand, sources)

    def cross_shear(counts):
        return counts[0].xi_im - counts[1].xi_im

    xi = cross_shear([ng, rg])
    assert_allclose(found.boost[0], ng.weight / lenses.sumw / (rg.weight / rand.sumw))
    assert np.all(np.abs(found.boost[0] - 1) < 4 * found.boost[1])
    cov = treecorr.estimate_multi_cov([ng, rg], "jackknife", func=cross_shear, cross_patch_weight="match")
    assert_allclose(found.cross_shear[:2], [xi, np.sqrt(cov.diagonal())], rtol=1e-4)
    assert_allclose(
        found.cross_shear.p, stats.f.sf(xi @ np.linalg.solve(cov, xi) * 10 / 22, 2, 10), rtol=1e-3
    )
    text = " ".join(str(vector).split())
    assert "passes its null test" in text and "Lens bin 1 x source bin 1: The correction" in text
    assert "Bins 1 x 1: The correction" in text


@pytest.mark.parametrize(
    ("turn", "message"),
    [
        (np.conj, "Change flip_g2"),
        (lambda g: -g.conj(), "Change flip_g1 for"),
        (np.negative, "flip_g1 and flip_g2"),
        (lambda g: 1j * g, None),
    ],
)
def test_a_wrong_convention_shows(turn, message):
    shears = tpp.simulate.lensing_survey(FOOTPRINT, 6000, 4000, labeled=0.3, shape_noise=0.01, rng=1).shears[
        1
    ]
    g = turn(shears["g1"] + 1j * shears["g2"])
    sources = treecorr.Catalog(**shears | {"g1": g.real, "g2": g.imag})
    arguments = SURVEY.lenses(EDGES[:2]), [sources], FOOTPRINT, CONFIG | {"pairs": []}
    if message is None:
        assert "FAILS its null test" in str(tpp.data_vector(*arguments))
    else:
        with pytest.warns(tpp.InputWarning, match=message):
            tpp.data_vector(*arguments)


def test_warnings_name_their_bins():
    survey = tpp.simulate.lensing_survey(FOOTPRINT, 6000, 100, labeled=0.01, rng=2)
    with pytest.warns(tpp.FewLabelsWarning) as caught:
        tpp.tomography(survey.lenses(EDGES), FOOTPRINT, CONFIG, pairs="auto")
    assert {str(each.message)[:11] for each in caught if each.category is tpp.FewLabelsWarning} == {
        "Bins 0 x 0:",
        "Bins 1 x 1:",
    }


def test_an_nz_file_may_have_an_empty_column_but_no_empty_cell(tmp_path):
    (path := tmp_path / "nz.csv").write_text("z,notes,n\n0.1,,1\n0.2,,3\n")
    assert_array_equal(read_curves(path, "source", 1), [[[0.1, 0.2], [1, 3]]])
    path.write_text("z,n\n0.1,1\n0.2,\n")
    with pytest.raises(ValueError, match=r"column 'n'.*line 3.*finite number"):
        read_curves(path, "source", 1)
