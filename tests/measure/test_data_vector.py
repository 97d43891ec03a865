import pickle

import numpy as np
import pytest
import sacc
import treecorr
import twopoint
import yaml
from astropy.io import fits
from astropy.table import Table
from direct import BINS, SAMPLES, Sample, counted, grid, landy_szalay, pair_weights, raised
from direct_fields import EXACT, Sources
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from skies import UNITS, disc, mean_angles

import treecorr_pp as tpp
from treecorr_pp._cli.main import main
from treecorr_pp._counting import loop
from treecorr_pp._results.spectrum import shown_points

CONFIG = BINS | EXACT | {"cross_patch_weight": "simple"}
SKY = {"min_sep": 5, "max_sep": 40, "nbins": 2, "sep_units": "arcmin"} | EXACT
EDGES = [0.2, 0.5, 0.8]
Z = np.linspace(0.05, 1.95, 20)
SOURCE_NZ = [(Z, np.exp(-((Z - middle) ** 2) / 0.1)) for middle in (0.9, 1.5)]


def flat(nbins=2, **options):
    s, sources = Sample(7, n=200, m=100, nrand=300), [Sources(k) for k in range(nbins)]
    z = s.rng.random(200)
    columns = {"z_phot": z + s.rng.normal(0, 0.1, 200), "z_spec": z + 0 * s.truth}
    bins = tpp.redshift_bins([0, 0.5, 1][: nbins + 1], x=s.xy[:, 0], y=s.xy[:, 1], **columns)
    shapes, options = (
        [each.catalog() for each in sources],
        {"shear_pairs": "all", "patch_centers": grid(2)} | options,
    )
    return s, bins, sources, tpp.data_vector(bins, shapes, s.randoms(), CONFIG, **options)


@pytest.fixture(scope="module")
def survey():
    return tpp.simulate.lensing_survey(disc(2), 3000, 1500, labeled=0.3, rng=1)


@pytest.fixture(scope="module")
def on_sky(survey):
    return tpp.data_vector(
        survey.lenses(EDGES), survey.sources(), disc(2), SKY, shear_pairs="all", npatch=26, nrandoms=4000
    )


def test_every_number_is_the_direct_sum():
    s, bins, sources, result = flat()

    def direct(left_out, naive=False):
        def kept(xy):
            return treecorr.Catalog(x=xy[:, 0], y=xy[:, 1], patch_centers=grid(2)).patch != left_out

        lens, rand, shapes = kept(s.xy), s.rand[kept(s.rand)], [kept(each.xy) for each in sources]
        labels = [
            (cat.noisy[lens], (cat.noisy + 0 * cat.truth if naive else cat.truth)[lens]) for cat in bins
        ]
        parts = [landy_szalay(s.xy[lens], rand, s.w[lens], *each) for each in labels]
        for each in labels:
            for source, keep in zip(sources, shapes):
                around = source.mean("g", rand, np.ones(len(rand)), keep)
                parts.append(
                    (source.mean("g", s.xy[lens], pair_weights(s.w[lens], *each)[0], keep) - around).real
                )
        cats = [each.catalog() for each in sources]
        cats = [
            treecorr.Catalog(x=c.x, y=c.y, g1=c.g1, g2=c.g2, w=c.w * keep) for c, keep in zip(cats, shapes)
        ]
        gg = [
            counted(*pair, cls=treecorr.GGCorrelation, config=CONFIG) for pair in (cats[:1], cats, cats[1:])
        ]
        return np.concatenate(parts + [each.xip for each in gg] + [each.xim for each in gg])

    assert_allclose(result.xi, direct(None), atol=1e-6)
    assert_allclose(result.naive, direct(None, naive=True), atol=1e-6)
    rows, naive_rows = ([direct(k, naive) for k in range(4)] for naive in (False, True))
    assert_allclose(result.cov, raised(3 * np.cov(np.transpose(rows), ddof=0), result), rtol=1e-4, atol=1e-9)
    assert_allclose(result["gammat", 1, 0].xi, result.xi[16:20])
    assert_allclose(
        result["gammat", 1, 0].naive_sigma, np.sqrt(3 * np.var(naive_rows, axis=0))[16:20], rtol=1e-4
    )
    assert_allclose(result.clustering.cov, result.cov[:8, :8])
    variances = [
        each.corr.label_cov().diagonal() if each.is_corrected else np.zeros(4) for each in result.spectra
    ]
    assert_allclose(result.label_cov().diagonal(), np.concatenate(variances))


def test_the_label_noise_of_w_and_gamma_t_go_together():
    """Only the targets cluster, and only they have a shear, so one wrong label moves both."""
    s, sources = Sample(2, n=500, nrand=200), Sources(n=300)
    s.xy[s.truth_all == 1] *= 0.6
    steps = sources.xy @ [1, 1j] - (0.3 + 0.3j)
    sources.g = -0.1 * steps / steps.conj()
    config = CONFIG | {"nbins": 1, "min_sep": 0.2}
    draws = [s.labels(s.rng.choice(500, 200, replace=False)) for _ in range(500)]
    each = np.array([s.noisy + 2.5 * np.nan_to_num(truth - s.noisy) for truth in draws])
    dd, dr, rr = (
        1.0 * (np.abs(cdist(*pair) - 0.3) < 0.1) for pair in ([s.xy] * 2, [s.xy, s.rand], [s.rand] * 2)
    )
    w = (
        (each @ dd * each).sum(axis=1) / each.sum(axis=1) ** 2 - 2 * each @ dr.mean(axis=1) / each.sum(axis=1)
    ) / rr.mean()
    sums = np.real([sources.sums("g", xy[None], [1], edges=[0.2, 0.4]) for xy in s.xy])[..., 0]
    gamma = each @ sums[:, 1] / (each @ sums[:, 0])
    found = []
    for truth in draws[:4]:
        cov = tpp.data_vector(
            [s.catalog(truth=truth)], [sources.catalog()], s.randoms(), config, npatch=2
        ).label_cov()
        found.append(cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]))
    wanted = np.corrcoef(w, gamma)[0, 1]
    error = np.hypot((1 - wanted**2) / np.sqrt(len(draws)), np.std(found, ddof=1) / np.sqrt(len(found)))
    assert abs(wanted) > 10 * error and abs(np.mean(found) - wanted) < 3.5 * error


def test_a_fitted_label_keeps_the_naive_points_of_the_selection():
    s, bins, sources, given = flat(1)
    fitted = tpp.data_vector(
        [bins[0].calibrated()], [sources[0].catalog()], s.randoms(), CONFIG, patch_centers=grid(2)
    )
    for spectrum, wanted in zip(fitted.spectra, given.spectra):
        assert not np.allclose(spectrum.xi, wanted.xi)
        assert_allclose([spectrum.naive, spectrum.naive_sigma], [wanted.naive, wanted.naive_sigma], atol=1e-6)


def test_one_gamma_t_keeps_its_randoms_when_written(tmp_path):
    result = flat(1)[3]
    result["gammat", 0, 0].corr.write(tmp_path / "gt.fits")
    result.write(tmp_path / "v.fits")
    assert_allclose(tpp.PPNGCorrelation.from_file(tmp_path / "gt.fits").calculateXi()[0], result.xi[4:8])
    assert_allclose(tpp.DataVector.from_file(tmp_path / "v.fits").xi, result.xi)


def test_sources_far_beyond_the_lenses_draw_a_warning():
    s, sources = Sample(1), Sources(n=400)
    sources.xy *= 4
    with pytest.warns(UserWarning, match="usual share of source bin 0"):
        tpp.data_vector([s.catalog()], [sources.catalog()], s.randoms(), CONFIG, patch_centers=grid(3))


def test_stored_counts_are_reused(tmp_path, monkeypatch):
    """These shears are noise, so one more DG tries the other sign of g2."""
    first = flat(cache_dir=tmp_path)[3]
    assert sorted(path.name[:2] for path in tmp_path.iterdir()) == sorted(
        2 * ["DD", "DR", "RG"] + 5 * ["DG"] + 3 * ["GG"] + ["RR"]
    )
    monkeypatch.setattr(loop, "count", None)
    assert_allclose(flat(cache_dir=tmp_path)[3].cov, first.cov)


def test_files_and_pickles_keep_everything(tmp_path):
    result = flat(1)[3]
    result.write(tmp_path / "v.txt")
    loaded = [
        tpp.DataVector.from_file(path) for path in (tmp_path / "v.txt", *SAMPLES.glob("data_vector_v*.fits"))
    ]
    for found in (*loaded, pickle.loads(pickle.dumps(result))):
        assert_allclose([found.xi, found.naive], [result.xi, result.naive], atol=1e-7)
        assert_allclose(
            [raised(found.cov, found), found.label_cov()], [result.cov, result.label_cov()], atol=1e-9
        )
        assert_allclose(found.distributions[0].cov, result.distributions[0].cov, atol=1e-9)
        assert_allclose(found["xim", 0, 0].corr.estimate_cov("jackknife"), result.cov[8:, 8:], atol=1e-12)
    assert str(loaded[0]) == str(result) and "no inverse" in str(result)
    assert_allclose(np.loadtxt(tmp_path / "v.txt")[:, [0, 4]].T, [np.repeat(range(4), 4), result.xi])
    figure = result.plot(tmp_path / "v.png")
    assert figure.legends[0].get_window_extent().y0 > max(ax.get_window_extent().y1 for ax in figure.axes)


@pytest.mark.filterwarnings("ignore:.*Hartlap")
def test_sacc_reads_it_back(on_sky, tmp_path):
    on_sky.to_sacc(tmp_path / "v.sacc", source_nz=SOURCE_NZ)
    data = sacc.Sacc.load_fits(str(tmp_path / "v.sacc"))
    types, order = sacc.standard_types, []
    for each in on_sky.spectra:
        i, j = each.pair
        kind, names = {
            "wtheta": (types.galaxy_density_xi, (f"lens_{i}", f"lens_{j}")),
            "gammat": (types.galaxy_shearDensity_xi_t, (f"source_{j}", f"lens_{i}")),
            "xip": (types.galaxy_shear_xi_plus, (f"source_{i}", f"source_{j}")),
            "xim": (types.galaxy_shear_xi_minus, (f"source_{i}", f"source_{j}")),
        }[each.kind]
        order += list(data.indices(kind, names))
    assert_allclose(data.mean[order], on_sky.xi)
    assert_allclose(np.array(data.get_tag("theta"))[order], np.tile(mean_angles(each.corr), 12), rtol=1e-4)
    assert_allclose(data.covariance.dense[np.ix_(order, order)], on_sky.cov)
    assert list(np.array(data.get_tag("corrected"))[order]) == 12 * [True] + 12 * [False]
    assert_allclose(data.tracers["lens_1"].nz, on_sky.distributions[1].table()[1])
    assert_allclose(data.tracers["source_1"].nz, SOURCE_NZ[1][1])
    assert (data.metadata["lens_1_nz"], data.metadata["source_1_nz"]) == ("true targets", "given")


@pytest.mark.filterwarnings("ignore:.*Hartlap")
def test_twopoint_reads_it_back(on_sky, tmp_path):
    on_sky.to_twopoint(tmp_path / "v.fits", source_nz=SOURCE_NZ)
    data = twopoint.TwoPointFile.from_fits(str(tmp_path / "v.fits"))
    assert_allclose(data.covmat, on_sky.cov)
    for each in on_sky.spectra:
        spectrum, (i, j) = data.get_spectrum(each.kind), each.pair
        theta, xi = spectrum.get_pair(i + 1, j + 1)
        assert_allclose(xi, each.xi)
        assert_allclose(theta, mean_angles(each.corr), rtol=1e-4)
        assert_allclose(spectrum.get_error(i + 1, j + 1), shown_points(each)[1])
    gammat, lens, source = (
        data.get_spectrum("gammat"),
        data.get_kernel("nz_lens"),
        data.get_kernel("nz_source"),
    )
    assert (gammat.type1.name, gammat.type2.name) == ("galaxy_position_real", "galaxy_shear_plus_real")
    assert (gammat.kernel1, gammat.kernel2, gammat.angle_unit) == ("nz_lens", "nz_source", "arcmin")
    assert_allclose(
        lens.nzs,
        [each.table(np.r_[lens.zlow, lens.zhigh[-1]])[1] for each in on_sky.distributions],
        atol=1e-9,
    )
    assert_allclose(lens.ngal, [each.number / disc(2).area / 3600 for each in on_sky.distributions])
    assert_allclose([source.zlow, source.nzs[1]], [Z - 0.05, SOURCE_NZ[1][1]], atol=1e-12)
    assert [fits.getdata(tmp_path / "v.fits", kind)["PP_CORR"].all() for kind in ("gammat", "xip")] == [
        True,
        False,
    ]
    on_sky.clustering.to_twopoint(tmp_path / "w.fits")
    assert_allclose(twopoint.TwoPointFile.from_fits(str(tmp_path / "w.fits")).covmat, on_sky.cov[:4, :4])
    with pytest.warns(UserWarning, match="has no nz_source"):
        on_sky.to_twopoint(tmp_path / "v.fits")
    with pytest.raises(ValueError, match="same increasing redshifts"):
        on_sky.to_twopoint(tmp_path / "v.fits", source_nz=[SOURCE_NZ[0], (Z + 0.01, Z)])
    with pytest.raises(ValueError, match="each of the 2 source bins"):
        on_sky.to_twopoint(tmp_path / "v.fits", source_nz=SOURCE_NZ[:1])


@pytest.mark.parametrize("low_mem", [False, True])
def test_one_config_gives_the_same(survey, tmp_path, monkeypatch, low_mem):
    monkeypatch.chdir(tmp_path)
    rng, (ra, dec) = np.random.default_rng(0), disc(2).randoms(3000, rng=1)
    weights, rand_weights = rng.uniform(0.5, 2, (2, len(survey.z_true))), rng.uniform(0.5, 2, (2, 3000))
    places = {name: survey.positions[name] for name in ("ra", "dec")}
    Table(places | {"zp": survey.z_phot, "zs": survey.z_spec, "w0": weights[0], "w1": weights[1]}).write(
        "lenses.fits"
    )
    Table({"ra": ra, "dec": dec, "a": rand_weights[0], "b": rand_weights[1]}).write("randoms.fits")
    shapes = {
        name: np.concatenate([each[name] for each in survey.shears]) for name in ("ra", "dec", "g1", "g2")
    }
    Table(shapes | {"g2": -shapes["g2"], "zbin": np.repeat([0, 1], 1500)}).write("shapes.fits")
    np.savetxt("nz.txt", np.c_[Z, SOURCE_NZ[0][1], SOURCE_NZ[1][1]], header="z first second")
    config = (
        SKY | UNITS | {"ra_col": "ra", "dec_col": "dec", "npatch": 4, "area": "1.25e1", "low_mem": low_mem}
    )
    config |= {"file_name": "lenses.fits", "z_edges": EDGES, "z_phot_col": "zp", "z_spec_col": "zs"}
    config |= {"noisy_w_col": ["w0", "w1"], "rand_file_name": "randoms.fits", "rand_w_col": ["a", "b"]}
    config |= {
        "source_file_name": "shapes.fits",
        "source_flag_eval": ["zbin != 0", "zbin != 1"],
        "source_flip_g2": True,
    }
    config |= {"source_g1_col": "g1", "source_g2_col": "g2", "source_nz_file": "nz.txt"}
    config |= {"lensing_pairs": [[0, 1], [1, 1]], "shear_pairs": "auto", "nn_file_name": "v.fits"}
    config |= {"twopoint_file_name": "2pt.fits", "sacc_file_name": "v.sacc"}
    (tmp_path / "run.yaml").write_text(yaml.dump(config))
    assert main(["run", "run.yaml"]) == 0

    randoms = [treecorr.Catalog(ra=ra, dec=dec, w=w, **UNITS) for w in rand_weights]
    wanted = tpp.data_vector(
        survey.lenses(EDGES, noisy_w=weights), survey.sources(), randoms, config | {"low_mem": False}
    )
    found = twopoint.TwoPointFile.from_fits("2pt.fits")
    assert_allclose(np.concatenate([each.value for each in found.spectra]), wanted.xi, rtol=1e-6)
    assert_allclose(found.covmat, wanted.cov, rtol=1e-5)
    assert_allclose(found.get_kernel("nz_lens").ngal, [each.number / 45_000 for each in wanted.distributions])
    assert_allclose(found.get_kernel("nz_source").nzs[1], SOURCE_NZ[1][1])
    assert_allclose(
        [sacc.Sacc.load_fits("v.sacc").mean, tpp.DataVector.from_file("v.fits").xi],
        [wanted.xi] * 2,
        rtol=1e-6,
    )
    assert not (tmp_path / "v.fits.counts").exists()
    if low_mem:
        return
    assert main(["plan", "run.yaml", "--sizes", "1000"]) == 0
    for fault in (
        "g1_col=g1",
        "source_g1_col=e1",
        "source_w_col=[a,b,c]",
        "source_nz_file=randoms.fits",
        "file_name2=a",
        "ng_file_name=a",
    ):
        assert main(["run", "run.yaml", fault]) == 1


def test_the_simulated_shear_is_tangential_around_the_galaxies(survey):
    """In TreeCorr's frame, and as strong as the model says."""
    quiet = tpp.simulate.lensing_survey(disc(2), 20, 20_000, shape_noise=0, stars=0, source_z=[2.0], rng=4)
    (sources,), (galaxies,) = quiet.sources(), quiet.true_lenses([0, 2])
    ng = counted(galaxies, sources, cls=treecorr.NGCorrelation, config=SKY | {"min_sep": 20, "nbins": 1})
    assert ng.xi[0] > 10 * abs(ng.xi_im[0])
    assert ng.xi[0] > 0.01 * (1 - quiet.z_true.max() / 2) * 3 / 43
    assert np.isfinite(survey.z_spec).sum() == round(0.3 * len(survey.z_true))
    assert abs(np.mean(survey.z_true < 0.1) - 0.1) < 4 * np.sqrt(0.1 / 3000) + 4 * 0.1 * np.sqrt(11 / 3000)


def test_the_constructor_of_0_2_takes_the_number_of_sources():
    made = flat(1)[3]
    parts = made.clustering, {(0, 0): made["gammat", 0, 0].corr}, {}, made.cov[:8, :8]
    for result in (
        tpp.DataVector(*parts, 1),
        tpp.DataVector(*parts, nsources=1),
        tpp.DataVector(*parts, [None]),
    ):
        assert_allclose([result.xi, result.sigma], [made.xi[:8], made.sigma[:8]])
    with pytest.raises(TypeError, match="either"):
        tpp.DataVector(*parts)


def test_a_flip_in_the_config_must_be_that_of_the_sources():
    s = Sample()
    arguments = [s.catalog()], [Sources().catalog(flip_g2=True), Sources().catalog()], s.randoms()
    with pytest.raises(ValueError, match="flip_g2 is in this config, but source bin 1 was made without it"):
        tpp.data_vector(*arguments, BINS | {"flip_g2": True}, npatch=4)
