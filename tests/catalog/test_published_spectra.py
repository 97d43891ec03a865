"""Spectra as surveys publish them: with stars, repeats and quality flags, and with randoms that have redshifts."""

import warnings
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import treecorr
import yaml
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import treecorr_pp as tpp
from treecorr_pp._cli.main import main

SKY = {"ra_col": "ra", "dec_col": "dec", "ra_units": "deg", "dec_units": "deg"}
BINS = {"min_sep": 5, "max_sep": 30, "nbins": 2, "sep_units": "arcmin", "bin_slop": 0}
EDGES = [0.2, 0.5, 0.8]
IS_STAR = "SPECTYPE == 'STAR'"
N, M = 600, 200


def points(n, seed):
    rng = np.random.default_rng(seed)
    return {"ra": rng.uniform(10, 13, n), "dec": rng.uniform(-1.5, 1.5, n), "Z": rng.uniform(0.2, 0.8, n)}


@pytest.fixture
def tables():
    """A catalog, and spectra of its first objects. Of those, 20 are stars, and 10 failed."""
    sky, kind = points(N, 0), np.repeat(["STAR", "FAILED", "GALAXY"], [20, 10, M - 30])
    z = sky.pop("Z")
    catalog = sky | {"id": np.arange(N), "zp": np.random.default_rng(1).normal(z, 0.08)}
    spectra = {name: catalog[name][:M] for name in ("id", "ra", "dec")}
    spectra |= {
        "Z": np.where(kind == "GALAXY", z[:M], np.nan),
        "SPECTYPE": kind,
        "ZWARN": 4 * (kind == "FAILED"),
    }
    return catalog, spectra


def low_bin(spectra):
    """The true label of every object."""
    truth = np.where(spectra["SPECTYPE"] == "FAILED", np.nan, spectra["Z"] < 0.5)
    return np.r_[truth, np.full(N - M, np.nan)]


def bins_of(catalog, spectra, **options):
    options = {"id_col": "id", "z_spec_col": "Z"} | options
    options = {key: value for key, value in options.items() if value is not None}
    return tpp.redshift_bins(EDGES, catalog, SKY, z_phot_col="zp", truth_file=spectra, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"star_eval": IS_STAR},
        {"star_eval": IS_STAR, "labeled_eval": "ZWARN == 0"},
        {"star_eval": "(SPECTYPE != 'GALAXY') & (ZWARN == 0)"},
        {"star_eval": IS_STAR, "id_col": None, "match_radius": 0.1},
        {"z_spec_col": None, "z_spec_eval": "np.nan_to_num(Z)", "labeled_eval": "ZWARN == 0"},
        {"z_spec_col": None, "z_spec_eval": f"np.where({IS_STAR}, 0, Z)", "labeled_eval": "ZWARN == 0"},
        {"z_spec_col": None, "z_spec_eval": f"np.select([{IS_STAR}], [0], Z)", "labeled_eval": "ZWARN == 0"},
    ],
)
def test_stars_are_labeled_contaminants(tables, options):
    low, high = bins_of(*tables, **options)
    assert_array_equal(low.truth, low_bin(tables[1]))
    assert_array_equal(high.truth[:20], 0)


def test_a_star_is_in_no_bin_and_no_distribution_whatever_its_redshift(tables):
    catalog, spectra = tables
    z = np.r_[np.where(spectra["SPECTYPE"] == "STAR", 0.3, spectra["Z"]), np.full(N - M, np.nan)]
    star, sky = np.arange(N) < 20, {name: catalog[name] for name in ("ra", "dec")}
    from_arrays = tpp.redshift_bins(EDGES, sky, SKY, z_phot=catalog["zp"], z_spec=z, star=star)[0]
    one = tpp.PPCatalog(
        sky, SKY, noisy=from_arrays.noisy, truth=np.where(np.isnan(z), z, z < 0.5), z_spec=z, star=star
    )
    for cat in (from_arrays, one):
        assert_array_equal(cat.truth, low_bin(spectra))
        assert_allclose(tpp.redshift_distribution(cat).mean, spectra["Z"][spectra["Z"] < 0.5].mean())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"z_spec_col": None, "z_spec_eval": "np.nan_to_num(Z)"},
        {"labeled_eval": f"(Z > 0) | ({IS_STAR})"},
    ],
)
def test_spectra_without_a_redshift_are_not_dropped_in_silence(tables, options):
    with pytest.warns(tpp.InputWarning, match="count as not observed.*star_eval"):
        assert bins_of(*tables, **options)[0].labeled.sum() == M - 30


def test_errors_name_the_option_or_the_table_that_was_meant(tables):
    catalog, spectra = tables
    with pytest.raises(ValueError, match="labeled is True.*star_eval"):
        bins_of(catalog, spectra, labeled_eval="ZWARN == 0")[0].load()
    with pytest.raises(ValueError, match=r'row 201 .* no spectrum.* truth_file\["ZWARN"\]'):
        bins_of(catalog | {"ZWARN": np.zeros(N, int)}, spectra, labeled_eval="ZWARN == 0")[0].load()


def test_in_one_table_a_chosen_value_stands_and_a_comparison_does_not(tables):
    catalog, spectra = tables
    kind = np.r_[np.where(spectra["SPECTYPE"] == "FAILED", "", spectra["SPECTYPE"]), [""] * (N - M)]
    z = np.r_[spectra["Z"], np.full(N - M, np.nan)]
    table = catalog | {
        "SPECTYPE": kind,
        "Z": z,
        "Z1": np.where(z > 0.4, z, np.nan),
        "Z2": np.where(z < 0.6, z, np.nan),
    }

    def truth(expression):
        return tpp.PPCatalog(table, SKY, noisy_eval="zp < 0.5", truth_eval=expression).truth

    of_galaxies = np.where(np.isnan(z), np.nan, z < 0.5)
    assert_array_equal(truth(f"np.where({IS_STAR}, False, Z < 0.5)"), low_bin(spectra))
    for expression in (
        "np.where(np.isnan(Z1), Z2, Z1) < 0.5",
        "np.fmax(Z1, Z2) < 0.5",
        "(Z < 0.5) & (zp < 9)",
    ):
        assert_array_equal(truth(expression), of_galaxies)
    assert_array_equal(truth("np.isfinite(Z) & (np.nan_to_num(Z) < 0.5)"), of_galaxies)
    with pytest.warns(tpp.InputWarning, match="star_eval"):
        assert_array_equal(truth("(SPECTYPE == 'GALAXY') & (Z < 0.5)"), of_galaxies)


@pytest.mark.parametrize("join", [{}, {"id_col": None, "match_radius": 0.1}])
@pytest.mark.parametrize(
    ("z", "zwarn", "quality", "options", "label", "conflicts"),
    [
        ([0.3, 0.3001], [0, 0], [1, 1], {}, 1, 0),
        ([np.nan, 0.3], [0, 0], [9, 1], {"truth_quality_col": "Q"}, 1, 0),
        ([0.7, 0.3], [4, 0], [9, 1], {"truth_quality_col": "Q", "labeled_eval": "ZWARN == 0"}, 1, 0),
        ([0.7, 0.3], [0, 0], [1, 2], {"truth_quality_col": "Q"}, 1, 0),
        ([0.7, 0.3], [0, 0], [2, 2], {"truth_quality_col": "Q"}, 0, 1),
        ([0.7, 0.3], [0, 0], [1, 2], {}, 0, 1),
    ],
)
def test_repeats_follow_one_rule(tables, join, z, zwarn, quality, options, label, conflicts):
    rows = [0, 1, 2, 2]
    spectra = {name: tables[0][name][rows] for name in ("id", "ra", "dec")}
    spectra |= {"Z": [0.4, 0.6, *z], "ZWARN": [0, 0, *zwarn], "Q": [1, 1, *quality]}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_array_equal(bins_of(tables[0], spectra, **join, **options)[0].truth[:4], [1, 0, label, np.nan])
    assert (
        sum("In 1 of the duplicates (row 4) the label conflicts" in str(each.message) for each in caught)
        == conflicts
    )


def plain(table, low=0.0, high=1.0, **options):
    rows = (low <= table["Z"]) & (table["Z"] < high)
    return treecorr.Catalog(
        ra=table["ra"][rows], dec=table["dec"][rows], ra_units="deg", dec_units="deg", **options
    )


@pytest.mark.parametrize("how", ["unread", "loaded", "low_mem", "labeled"])
def test_spectroscopic_bins_cut_their_randoms(how):
    objects, randoms = points(1500, 2), points(4000, 3)
    centers, gapped = (
        plain(randoms, npatch=4, rng=np.random.default_rng(0)).patch_centers,
        [(0.2, 0.4), (0.5, 0.8)],
    )
    more = {"z_phot_col": "Z", "labeled": True} if how == "labeled" else {}
    bins, rand = tpp.redshift_bins(gapped, objects, SKY, z_spec_col="Z", **more), tpp.PPCatalog(randoms, SKY)
    if how == "loaded":
        rand.load()
    result = tpp.tomography(bins, rand, BINS, patch_centers=centers, low_mem=how == "low_mem")
    by_hand = ([plain(table, *z_range) for z_range in gapped] for table in (objects, randoms))
    wanted = tpp.tomography(*by_hand, BINS, patch_centers=centers)
    assert_allclose(result.xi, wanted.xi, atol=1e-6)
    assert_allclose(result.cov, wanted.cov, atol=1e-8)
    assert_allclose(result.distributions[0].mean, objects["Z"][objects["Z"] < 0.4].mean())


def test_photometric_bins_say_that_their_randoms_were_not_cut_and_how_to():
    objects, randoms = points(1500, 2), points(4000, 3)
    bins = tpp.redshift_bins(EDGES, objects, SKY, z_phot_col="Z")
    with pytest.warns(tpp.InputWarning, match="randoms have the redshifts Z too.*redshift_bins"):
        uncut = tpp.wtheta(bins[0], tpp.PPCatalog(randoms, SKY), BINS)
    assert_allclose(uncut.xi, tpp.wtheta(plain(objects, 0.2, 0.5), plain(randoms), BINS).xi)
    cut = tpp.wtheta(bins[0], tpp.redshift_bins(EDGES, randoms, SKY, z_phot_col="Z")[0], BINS)
    assert_allclose(cut.xi, tpp.wtheta(plain(objects, 0.2, 0.5), plain(randoms, 0.2, 0.5), BINS).xi)


@pytest.mark.parametrize(
    "edges", [[(0.2, 0.5), (0.4, 0.6)], [(0.5, 0.2)], [(0.1, 0.2, 0.3)], [(0.1, 0.2), 0.3]]
)
def test_bins_may_not_overlap(edges):
    with pytest.raises(ValueError, match="redshift edges"):
        tpp.redshift_bins(edges, points(10, 0), SKY, z_spec_col="Z")


@pytest.mark.parametrize("has_randoms", [False, True])
def test_the_command_takes_stars_gaps_and_a_mask_for_each_bin(tables, tmp_path, monkeypatch, has_randoms):
    monkeypatch.chdir(tmp_path)
    randoms = {name: points(3000, 3)[name] for name in ("ra", "dec")}
    for name, table in zip(("cat", "spectra", "rand"), (*tables, randoms)):
        Table(table).write(f"{name}.fits")
    ra, dec = hp.pix2ang(128, np.arange(12 * 128**2), lonlat=True)
    for k, high in enumerate((12.8, 12.3)):
        hp.write_map(f"mask{k}.fits", 1.0 * ((ra > 10.2) & (ra < high) & (np.abs(dec) < 1.3)), dtype=float)
    edges, masks = [[0.2, 0.45], [0.5, 0.8]], ["mask0.fits", "mask1.fits"]
    labels = {
        "z_phot_col": "zp",
        "z_spec_col": "Z",
        "truth_file": "spectra.fits",
        "id_col": "id",
        "star_eval": IS_STAR,
    }
    config = (
        SKY | BINS | labels | {"file_name": "cat.fits", "z_edges": edges, "mask_file": masks, "npatch": 4}
    )
    config |= {"nn_file_name": "w.fits"} | (
        {"rand_file_name": "rand.fits"} if has_randoms else {"nrandoms": 2000}
    )
    Path("run.yaml").write_text(yaml.dump(config))
    footprints, bins = (
        [*map(tpp.Footprint.from_file, masks)],
        tpp.redshift_bins(edges, "cat.fits", SKY | labels),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tpp.FewLabelsWarning)
        assert main(["run", "run.yaml"]) == 0
        if has_randoms:
            wanted = tpp.tomography(bins, tpp.PPCatalog(randoms, SKY), BINS, npatch=4, footprint=footprints)
            alone = tpp.wtheta(bins[1], tpp.PPCatalog(randoms, SKY), BINS, footprint=footprints[1])
            assert_allclose(wanted[1, 1].xi, alone.xi, atol=1e-5)
        else:
            wanted = tpp.tomography(bins, footprints, BINS, npatch=4, nrandoms=2000)
    assert_allclose(tpp.Tomography.from_file("w.fits").xi, wanted.xi)


def test_the_last_step_of_a_pipeline_gets_the_sample_weights():
    rng, sky = np.random.default_rng(0), points(N, 0)
    chance = np.where(sky["Z"] > 0.6, 0.9, 0.2)
    truth = np.where(rng.random(N) < chance, rng.random(N) < sky["Z"] ** 2, np.nan)
    cat = tpp.PPCatalog(
        sky, SKY, noisy=rng.random(N) < 0.5, truth=truth, label_prob=chance, feature_cols=["Z"]
    )
    bare, piped = LogisticRegression(), make_pipeline(FunctionTransformer(), LogisticRegression())
    assert_allclose(cat.learned(piped).noisy, cat.learned(bare).noisy)
