"""Every route to a measurement gives one result: that of a sum over all pairs.

Each draw is a small survey with a random mix of options. For a long run, set their number:

    ROUTE_DRAWS=3000 pytest tests/test_every_route.py

A new option joins `Survey`, and a new way to measure joins `ROUTES`.
"""

import os
import pickle
from itertools import combinations_with_replacement
from typing import NamedTuple

import healpy as hp
import numpy as np
import pytest
import treecorr
import yaml
from astropy.table import Table
from brute_force import resamples
from numpy.testing import assert_allclose
from random_surveys import Survey
from scipy.linalg import block_diag

import treecorr_pp as tpp
from treecorr_pp._catalog import mask_randoms
from treecorr_pp._cli.main import main
from treecorr_pp._correlation.state import correction_of
from treecorr_pp._counting import patch
from treecorr_pp._maps import fitting

DRAWS = int(os.environ.get("ROUTE_DRAWS", 12))
pytestmark = pytest.mark.filterwarnings("ignore::treecorr_pp.PPWarning")  # The surveys are tiny.


class Found(NamedTuple):
    """What a route found for one pair of targets."""

    dd: tpp.PPNNCorrelation
    #: Every place that gives the errors, by name.
    sigmas: dict


def bootstrap_rng():
    """The generator from which a whole measurement draws its bootstraps, with the default ``rng=0``."""
    return np.random.default_rng(np.random.default_rng(0).integers(2**63)).spawn(2)[1]


def written_sigma(path):
    return np.array(Table.read(path, hdu=1)["sigma_xi"])


def of_result(result):
    sigmas = {"sigma": result.sigma, "report": result.report.sigma, "spectrum": result.spectra[0].sigma}
    return Found(result.dd, sigmas | {"cov": np.sqrt(result.cov.diagonal())})


# The routes. Each takes the survey, the pair of targets, more options, and a folder.


def script(survey, pair, options, folder):
    config, (*cats, rand) = survey.config | options, survey.catalogs(**survey.patches)
    is_local = config["var_method"] == "marked_bootstrap"
    if survey.is_on_mask:
        rand = tpp.MaskRandoms(rand, cats[0])

    def count(*sides):
        corr = tpp.PPNNCorrelation(config, rng=bootstrap_rng())
        corr.process(*sides, patch_method="local" if is_local else "global")
        return corr

    def estimate(i, j, **more):
        is_auto = i == j and survey.is_symmetric
        dd, partners = count(cats[i], None if is_auto else cats[j]), {"dr": count(cats[i], rand)}
        partners["rr"] = count(rand) if survey.is_symmetric else count(rand, rand)
        if not is_auto or is_local:
            partners["rd"] = count(rand, cats[j])
        return dd, partners, np.sqrt(dd.calculateXi(**partners, **more)[1])

    needs_autos = pair == (0, 1) and config["correction"] != "full"
    dd, partners, sigma = estimate(*pair, autos=[estimate(k, k)[0] for k in pair] if needs_autos else None)
    if survey.design is None:
        return Found(dd, {"calculateXi": sigma})
    dd.write(folder / "dd.fits", **partners)
    return Found(dd, {"calculateXi": sigma, "file": written_sigma(folder / "dd.fits")})


def wtheta(survey, pair, options, cats=None):
    first, second, rand = cats or survey.catalogs()
    cat, cat2 = (first, second) if pair == (0, 1) else ((first, second)[pair[0]], None)
    return tpp.wtheta(cat, rand, survey.config, cat2=cat2, **survey.patches, **options)


def one_call(survey, pair, options, folder):
    return of_result(wtheta(survey, pair, options))


def second_call(survey, pair, options, folder):
    """The same catalogs were first measured in other bins, and against each other."""
    cats = survey.catalogs(**survey.patches)
    wtheta(survey, (0, 1), options | {"nbins": 5, "var_method": "shot"}, cats)
    return of_result(wtheta(survey, pair, options, cats))


def cached(survey, pair, options, folder):
    """The folder already holds these counts, and those of the other target."""
    options = options | {"cache_dir": folder / "counts"}
    for earlier in ((1, 1), pair) if survey.is_symmetric else (pair,):
        wtheta(survey, earlier, options | {"var_method": "shot"})
    return of_result(wtheta(survey, pair, options))


def read_back(survey, pair, options, folder):
    result = wtheta(survey, pair, options)
    result.write(folder / "result.fits")
    found = of_result(pickle.loads(pickle.dumps(tpp.Result.from_file(folder / "result.fits"))))
    found.sigmas["file"] = written_sigma(folder / "result.fits")
    return found


def write_tables(survey, folder):
    """The catalogs as files, and the config that reads them."""
    names = [str(folder / f"{name}.fits") for name in ("first", "second", "randoms")]
    for name, columns in zip(names, (survey.table(0), survey.table(1), survey.random_columns)):
        Table(columns).write(name, overwrite=True)
    return names, {f"{name}_col": name for name in survey.table(0)} | survey.units | survey.options


def low_mem(survey, pair, options, folder):
    names, columns = write_tables(survey, folder)
    cats = [tpp.PPCatalog(name, columns, is_rand=name == names[2]) for name in names]
    if survey.is_on_mask:
        cats[2] = tpp.Footprint(survey.mask)
    return of_result(wtheta(survey, pair, options | {"low_mem": True}, cats))


def command(survey, pair, options, folder):
    names, columns = write_tables(survey, folder)
    config = survey.config | options | columns | {"nn_file_name": str(folder / "command.fits")}
    config |= {"file_name": names[pair[0]], "rand_file_name": names[2]}
    config |= {"file_name2": names[1]} if pair == (0, 1) else {}
    if survey.is_on_mask:
        config["mask_file"] = config.pop("rand_file_name")
        hp.write_map(config["mask_file"], survey.mask, dtype=float, overwrite=True)
    if survey.has_patches:
        config["patch_centers"] = str(folder / "centers.fits")
        survey.catalogs(**survey.patches)[0].write_patch_centers(config["patch_centers"])
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    assert main(["run", str(folder / "config.yaml"), "--traceback"]) == 0
    found = of_result(tpp.Result.from_file(config["nn_file_name"]))
    found.sigmas["file"] = written_sigma(config["nn_file_name"])
    return found


def tomography(survey, pair, options, folder):
    if survey.config["var_method"] == "shot" or not survey.is_symmetric:
        return None
    *cats, rand = survey.catalogs()
    tpp.tomography(cats, rand, survey.config, **survey.patches, **options).write(folder / "bins.fits")
    result = tpp.Tomography.from_file(folder / "bins.fits")
    found, place = of_result(result[pair]), result.pairs.index(pair)
    joint = {"joint sigma": result.sigma, "joint file": written_sigma(folder / "bins.fits")}
    found.sigmas.update({name: values.reshape(3, -1)[place] for name, values in joint.items()})
    if not (survey.is_on_mask or survey.is_of_selection):
        assert_same_cov(
            result.cov, BruteForce(survey, {each: result[each].dd for each in result.pairs}).cov()
        )
    return found


ROUTES = [script, one_call, second_call, cached, read_back, low_mem, command, tomography]


class BruteForce:
    """What some pairs of targets must give.

    The label noise comes from random groups of spectra, so no sum over pairs gives it. It, and the blend's weight
    that rests on it, are taken from the estimates `dds`; the routes must agree on both.
    """

    def __init__(self, survey, dds):
        self.survey, self.dds, self.method = survey, dds, survey.config["var_method"]
        self.estimates = {pair: survey.brute_force(*pair) for pair in dds}

    def xi(self, pair, resample=None):
        estimate, k = self.estimates[pair], correction_of(self.dds[pair]).weight_of_full
        resample = resample or estimate.whole
        if (k == 1).all():
            return estimate.full(resample)
        return k * estimate.full(resample) + (1 - k) * estimate.cross(resample)

    def _deviations(self, pair):
        """Rows whose sums of squares and products are the covariance from the patches."""
        rng, npatch = bootstrap_rng(), len(self.survey.centers)
        draws = [rng.choice(npatch, npatch) for _ in range(self.survey.config["num_bootstrap"])]
        chosen = list(resamples(self.method, self.survey.config["cross_patch_weight"], npatch, draws))
        values, n = np.array([self.xi(pair, resample) for resample in chosen]), len(chosen)
        weights = np.full(n, (n - 1) / n if self.method == "jackknife" else 1 / (n - 1))
        if self.method == "sample":
            sizes = np.array([self.estimates[pair].size(resample) for resample in chosen])
            sizes = np.where(
                sizes == 0, 1, sizes * (0.5 if pair[0] == pair[1] and self.survey.is_symmetric else 1)
            ).sum(axis=1)
            weights *= sizes / sizes.sum()
        return (values - values.mean(axis=0)) * np.sqrt(weights)[:, None]

    def cov(self):
        """It is NaN where it is not defined by sums over pairs alone."""
        size = sum(dd.xi.size for dd in self.dds.values())
        if self.method == "shot" or self.survey.design == "spec_field":
            return np.full((size, size), np.nan)
        rows = np.hstack([self._deviations(pair) for pair in self.dds])
        allowances = [
            np.sqrt(correction_of(dd).added_covariance.systematic_variance) for dd in self.dds.values()
        ]
        allowance = block_diag(*(np.outer(each, each) for each in allowances))
        least = np.concatenate([dd.label_cov().diagonal() for dd in self.dds.values()]) + allowance.diagonal()
        cov = rows.T @ rows + allowance
        return cov + np.diag(np.maximum(least - cov.diagonal(), 0))

    def means(self, pair):
        """`meanr` and `meanlogr`, which are NaN where signed weights put them outside their bins."""
        dd, (r, log_r) = self.dds[pair], self.estimates[pair].means()
        low, high = dd.left_edges.ravel(), dd.right_edges.ravel()
        if dd.bin_type == "TwoD":
            low, high = (dd.rnom.ravel() + sign * dd.bin_size / 2**0.5 for sign in (-1, 1))
        with np.errstate(all="ignore"):
            both = np.array([r, np.exp(log_r)])
            both[:, ~np.all((np.maximum(1.01 * low, 1e-9) < both) & (both < high / 1.01), axis=0)] = np.nan
            is_chord = (self.survey.coords, dd.metric) == ("sky", "Euclidean")
            return 2 * np.arcsin(both / 2) if is_chord else both


def assert_same_where_defined(found, wanted, **tolerances):
    assert np.isfinite(found).all()
    assert_allclose(np.ravel(found)[~np.isnan(wanted.ravel())], wanted[~np.isnan(wanted)], **tolerances)


def assert_same_cov(found, wanted):
    scale = np.sqrt(np.outer(found.diagonal(), found.diagonal())) + 1e-6
    assert_same_where_defined(found / scale, wanted / scale, atol=1e-3)


@pytest.mark.parametrize("seed", sorted({*range(DRAWS), 305}))  # That one has OldRperp in bins from 0.
def test_every_route_gives_the_sum_over_pairs(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(patch, "NGROUPS", 32)  # Fewer groups of spectra are quicker to count.
    survey = Survey(seed)
    pairs = list(combinations_with_replacement((0, 1), 2))
    # With Rlens, the two objects of a pair are not alike, and an auto-correlation takes them in no set order.
    pair = (0, 1) if survey.config["metric"] == "Rlens" else pairs[seed % 3]
    try:
        first = script(survey, pair, {}, tmp_path).dd
    except ValueError as error:
        if "too few labels for var_method='sample'" in str(error):
            pytest.skip("a patch of this draw has a negative number of pairs, which is refused")
        raise
    brute_force = BruteForce(survey, {pair: first})
    xi, cov, means = brute_force.xi(pair), brute_force.cov(), brute_force.means(pair)
    assert_routes_give(survey, pair, xi, cov, means, first, tmp_path)


@pytest.mark.parametrize("seed", range(max(DRAWS // 6, 3)))
def test_every_route_gives_one_result_on_a_mask(seed, tmp_path, monkeypatch):
    """No sum over pairs gives the counts with a mask. tests/counting/test_mask.py checks them."""
    monkeypatch.setattr(patch, "NGROUPS", 32)
    monkeypatch.setattr(mask_randoms, "_FEWEST_PROBES", 1000)
    survey, pair = Survey(seed, is_on_mask=True), [(0, 0), (0, 1), (1, 1)][seed % 3]
    first = script(survey, pair, {}, tmp_path).dd
    means = BruteForce(survey, {pair: first}).means(pair)
    assert_routes_give(survey, pair, first.xi, first.cov, means, first, tmp_path)


@pytest.mark.parametrize("seed", range(max(DRAWS // 6, 4)))
def test_every_route_gives_one_result_for_the_selection(seed, tmp_path, monkeypatch):
    """A script lacks this option. tests/maps/test_selection.py has the sum over pairs."""
    monkeypatch.setattr(patch, "NGROUPS", 32)
    monkeypatch.setattr(mask_randoms, "_FEWEST_PROBES", 1000)
    monkeypatch.setattr(fitting, "_FEWEST_SELECTED", 0)
    monkeypatch.setattr(fitting, "_OBJECTS_PER_PIXEL", 0.2)
    monkeypatch.setattr(fitting, "_POINTS_PER_PIXEL", 2)
    survey, pair = (
        Survey(seed, is_on_mask=seed % 4 == 3, is_of_selection=True),
        [(0, 0), (0, 1), (1, 1)][seed % 3],
    )
    if seed % 2:
        hp.write_map(tmp_path / "depth.fits", np.cos(np.arange(3072) / 50), dtype=float)
        survey.config["maps"] = {"depth": str(tmp_path / "depth.fits")}
    first = one_call(survey, pair, {}, tmp_path).dd
    means = np.full((2, len(first.xi)), np.nan)
    assert_routes_give(survey, pair, first.xi, first.cov, means, first, tmp_path, ROUTES[1:])


def assert_routes_give(survey, pair, xi, cov, means, first, tmp_path, routes=ROUTES):
    """`first` is the estimate by one route, whose label noise the others must have."""
    engines = ["trees", "auto", "direct"] if survey.has_direct_engine else ["trees", "auto"]
    has_pairs = ~np.isnan(xi)
    for k, route in enumerate(routes):
        engine = engines[(survey.seed + k) % len(engines)]
        print(f"{route.__name__} on {engine}: {survey.coords}, {survey.design}, {pair}, {survey.config}")
        if (found := route(survey, pair, {"engine": engine, "num_threads": 1 + k % 2}, tmp_path)) is None:
            continue
        dd = found.dd
        assert_same_where_defined(dd.xi, xi, rtol=1e-4, atol=2e-5)
        # Our engines have each separation to 0.05%, and in a bin from 0 signed weights can cancel most of the mean.
        least_error = 5e-4 * dd.right_edges.min() if dd.bin_type == "Linear" else 0
        assert_same_where_defined([dd.meanr, np.exp(dd.meanlogr)], means, rtol=3e-3, atol=least_error)
        assert_same_cov(dd.cov, cov)
        assert_same_cov(dd.cov, np.where(np.outer(has_pairs, has_pairs), first.cov, np.nan))
        assert_same_cov(dd.label_cov(), first.label_cov())
        for name, sigma in found.sigmas.items():
            wanted = np.sqrt(dd.cov.diagonal())[has_pairs]
            assert_allclose(np.ravel(sigma)[has_pairs], wanted, rtol=1e-9, err_msg=name)


def test_shot_noise_is_treecorrs_plus_the_label_noise():
    """The one covariance that the draws only compare between routes."""
    survey = next(s for s in map(Survey, range(99)) if s.design == "simple" and s.coords == "flat")
    cat, _, rand = survey.catalogs()
    config = survey.config | {"var_method": "shot", "correction": "full", "normalization": "treecorr"}
    ours = tpp.wtheta(cat, rand, config)
    theirs = treecorr.NNCorrelation(config)
    theirs.weight, theirs.npairs, theirs.tot = ours.dd.weight, ours.dd.npairs, ours.dd.tot
    dr = treecorr.NNCorrelation(config)
    dr.weight, dr.npairs, dr.tot = ours.dr.weight, ours.dr.npairs, ours.dr.tot
    shot = theirs.calculateXi(rr=ours.rr, dr=dr)[1]
    assert_allclose(ours.cov, np.diag(shot.ravel()) + ours.label_cov(), rtol=1e-6)
