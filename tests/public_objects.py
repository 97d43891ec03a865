"""A small object of every public type but catalogs, and the numbers that show that it works.

To record a release, run this file with that release installed: python public_objects.py samples/pickles_X.Y.zip
"""

import pickle
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import treecorr
from direct import BINS, Sample, counted, grid, measured
from direct_fields import CLASSES, EXACT, Sources

import treecorr_pp as tpp
from treecorr_pp import active, baselines, bitweights, continuous, simulate

R = np.array([0.1, 0.15, 0.2])
CAP = "1 polygons\npolygon 0 ( 1 caps, 1 weight, 0.6283185307179586 str):\n0 0 1 0.1\n"


def sample():
    return Sample(1, n=80, m=40, nrand=150)


def catalogs():
    return sample().catalog(patch_centers=grid(2)), sample().randoms(patch_centers=grid(2))


def bins():
    s = sample()
    z = s.rng.random(80)
    redshifts = {"z_phot": z + s.rng.normal(0, 0.15, 80), "z_spec": z + 0 * s.truth}
    return tpp.redshift_bins([0, 0.5, 1], x=s.xy[:, 0], y=s.xy[:, 1], **redshifts)


def around(field, labeled=True):
    (cat, rand), sources = catalogs(), Sources().catalog(patch_centers=grid(2))
    config = BINS | EXACT | {"var_method": "jackknife", "cross_patch_weight": "match"}
    lenses = cat if labeled else sample().oracle(patch_centers=grid(2))
    corr, randoms = (counted(each, sources, cls=CLASSES[field], config=config) for each in (lenses, rand))
    corr.calculateXi(**{"r" + field: randoms})
    return corr


def with_bits():
    s, runs = sample(), np.random.default_rng(1).random((80, 64)) < 0.8
    x, y = s.xy[runs[:, 0]].T
    cat = bitweights.PIPCatalog(x=x, y=y, bits=runs[runs[:, 0]], patch_centers=grid(2))
    return measured(cat, catalogs()[1], bitweights.PIPNNCorrelation)


def polygons():
    few_pixels = patch("treecorr_pp._reading.polygons._PIXELS", 100)  # keeps the sample small
    with tempfile.TemporaryDirectory() as folder, few_pixels:
        Path(folder, "cap.ply").write_text(CAP)
        return tpp.Footprint.from_file(Path(folder, "cap.ply"))


def data_vector():
    options = {"shear_pairs": "all", "nz_edges": np.linspace(0, 1, 5)}
    return tpp.data_vector(bins(), [Sources().catalog()], catalogs()[1], BINS | EXACT, **options)


def comparison():
    return tpp.compare(*bins(), sample().randoms(), BINS | {"nbins": 2}, patch_centers=grid(3))


def map_fit():
    north = tpp.Footprint(np.arange(48) < 24)
    ra, dec = tpp.Footprint(np.linspace(1, 0.3, 48) * (np.arange(48) < 24)).randoms(600, rng=1)
    cat = tpp.PPCatalog(ra=ra, dec=dec, ra_units="deg", dec_units="deg")
    return tpp.fit_maps(cat, north, {"depth": np.linspace(24, 22, 48)})


def fine_counts():
    cat, rand = catalogs()
    config = continuous.fine_bins(0.05, 0.3, 30)
    return {
        name: counted(*cats, config=config)
        for name, cats in {"dd": [cat], "dr": [cat, rand], "rr": [rand]}.items()
    }


def template():
    r = np.linspace(0.02, 0.5, 100)
    return continuous.BAO(r, np.exp(-(((r - 0.17) / 0.03) ** 2)), 0.05, 0.3)


def bao_estimate():
    counts = fine_counts()
    return continuous.fit_bao(counts.pop("dd"), basis=template(), alpha_range=(0.6, 1.5), **counts)


def a_property():
    values = {"values": sample().xy[:, 0] * 7 % 1, "rand_values": sample().rand[:, 0] * 7 % 1}
    return continuous.Property(*catalogs(), **values, basis=continuous.TopHat([0, 1]))


def property_counts(first=None):
    return continuous.PropertyCounts(first or a_property(), continuous.fine_bins(0.05, 0.3, 4))


def property_estimate(counts=None):
    return (counts or property_counts()).estimate(continuous.TopHat([0.05, 0.3]))


def campaign(method="powered"):
    s = Sample(1, n=80, m=40, nrand=150, soft=True)
    randoms = tpp.PPCatalog(x=s.rand[:, 0], y=s.rand[:, 1])
    made = active.Campaign(
        tpp.PPCatalog(x=s.xy[:, 0], y=s.xy[:, 1]), s.noisy, BINS, method, 1, randoms=randoms
    )
    return labeled_further(made)


def labeled_further(campaign):
    rows = campaign.suggest(25)
    campaign.record(rows, Sample(1, n=80, m=40, nrand=150, soft=True).truth_all[rows])
    return campaign


def of_correlation(corr):
    jackknife = treecorr.estimate_multi_cov([corr], "jackknife", cross_patch_weight="mean")
    return [corr.xi, corr.varxi, corr.meanr, corr.label_cov(), jackknife, corr.results[0, 0].weight]


def of_footprint(footprint):
    return [footprint.area, footprint.contains([10, 200, 40], [80, -50, 20]), footprint.randoms(3, 1)]


def of_result(result):
    return [result.theta, result.xi, result.naive, result.interval, result.cov, result.label_cov()]


def of_curve(curve):
    return [curve(R), curve.cov_at(R)]


def of_campaign(campaign):
    return labeled_further(campaign).estimate().xi_interval


#: By name: a function that makes the object, and one that gives its numbers.
OBJECTS = {
    "PPNNCorrelation": (lambda: measured(*catalogs()), of_correlation),
    "PPNGCorrelation": (lambda: around("g"), of_correlation),
    "PPNGCorrelation without labels": (lambda: around("g", labeled=False), of_correlation),
    "PPNKCorrelation": (lambda: around("k"), of_correlation),
    "PIPNNCorrelation": (with_bits, of_correlation),
    "Footprint": (lambda: tpp.Footprint(np.linspace(0, 1, 48), coord="G"), of_footprint),
    "Footprint of polygons": (polygons, of_footprint),
    "Result": (lambda: tpp.wtheta(*catalogs(), BINS), of_result),
    "Result with a curve": (
        lambda: tpp.wtheta(*catalogs(), BINS, basis=continuous.Spline(0.02, 0.4, 4, log=True)),
        lambda result: [*of_result(result), *of_curve(result.curve)],
    ),
    "Tomography": (
        lambda: tpp.tomography(bins(), catalogs()[1], BINS, pairs="auto", nz_edges=np.linspace(0, 1, 5)),
        lambda result: [result.xi, result.cov, result.label_cov(), *of_result(result[1, 1])],
    ),
    "DataVector": (
        data_vector,
        lambda result: [
            *(result.xi, result.naive, result.cov, result.label_cov(), result.distributions[1].nz),
            result["xim", 0, 0].corr.estimate_cov("jackknife", cross_patch_weight="mean"),
        ],
    ),
    "Spectrum": (lambda: data_vector()["gammat", 1, 0], lambda s: [s.theta, s.xi, s.naive, s.naive_sigma]),
    "RedshiftDistribution": (
        lambda: tpp.redshift_distribution(bins()[0], np.linspace(0, 1, 5), area=2),
        lambda nz: [nz.z, nz.nz, nz.sigma, nz.density],
    ),
    "CutResult": (lambda: data_vector().cut(0.1), lambda cut: [cut.xi, cut.cov, cut.label_cov()]),
    "ChiSquared": (
        lambda: tpp.wtheta(sample().catalog(), sample().randoms(), BINS).chi2(np.zeros(BINS["nbins"])),
        list,
    ),
    "ModelCovariance": (lambda: tpp.ModelCovariance([0.3, 0.1]), lambda cov: [cov.theory]),
    "Comparison": (comparison, lambda found: [found.difference, found.cov, found.p]),
    "MapFit": (map_fit, lambda fit: [fit.weights, fit.rms, fit.tests["depth"].before]),
    "Plan": (lambda: tpp.plan(*catalogs(), BINS, sizes=[50, 60]), lambda p: [p.simple, p.best, p.split]),
    "baselines.Estimate": (lambda: baselines.naive(*catalogs(), BINS), lambda e: [e.r, e.xi, e.cov]),
    "Report": (lambda: tpp.wtheta(*catalogs(), BINS).report, lambda r: [r.correction, r.bias_limit]),
    "LabelSummary": (
        lambda: tpp.diagnostics.summarize(catalogs()[0]),
        lambda summary: [summary.purity, summary.completeness, len(summary.warnings)],
    ),
    "AngularWeights": (lambda: bitweights.AngularWeights([0, 1], [2, 1]), lambda a: [a.theta, a.dd]),
    "Spline": (lambda: continuous.Spline(0.05, 0.3, 5), lambda basis: basis(R)),
    "TopHat": (lambda: continuous.TopHat([0.05, 0.12, 0.3]), lambda basis: basis(R)),
    "BAO": (template, lambda basis: basis(R)),
    "BasisEstimate": (
        lambda: continuous.estimate(**fine_counts(), basis=continuous.Spline(0.05, 0.3, 4)),
        of_curve,
    ),
    "BAOEstimate": (bao_estimate, lambda fit: [fit.alpha, fit.alpha_error, *of_curve(fit)]),
    "KernelEstimate": (
        lambda: continuous.smooth(**fine_counts(), bandwidth=0.045, kernel="triangular"),
        of_curve,
    ),
    "KernelEstimate with shot noise": (
        lambda: continuous.smooth(**fine_counts(), bandwidth=0.045, kernel="triangular", var_method="shot"),
        of_curve,
    ),
    "Property": (a_property, lambda first: property_estimate(property_counts(first)).cov),
    "PropertyCounts": (property_counts, lambda counts: property_estimate(counts).cov),
    "PropertyEstimate": (property_estimate, lambda estimate: of_curve(estimate.at(0.5, 0.5))),
    "Campaign": (campaign, of_campaign),
    "Campaign by importance": (lambda: campaign("importance"), of_campaign),
    "active.Estimate": (lambda: campaign().estimate(), lambda e: [e.xi, e.precision(), e.labels_needed(0.1)]),
    "Mock": (lambda: simulate.flat(parents=3, rng=1), lambda mock: mock.catalog().noisy),
    "Survey": (
        lambda: simulate.lensing_survey(tpp.Footprint([1], pixels=[0], nside=64), 60, 20, labeled=0.5, rng=1),
        lambda survey: [survey.lenses([0.2, 0.8])[0].noisy, survey.sources()[0].g1],
    ),
}


def numbers(name, thing):
    return np.concatenate([np.ravel(values) for values in OBJECTS[name][1](thing)]).astype(float)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with zipfile.ZipFile(sys.argv[1], "w", zipfile.ZIP_DEFLATED) as archive:
        for name in sys.argv[2:] or OBJECTS:
            saved = pickle.dumps(OBJECTS[name][0]())
            archive.writestr(f"{name}.pickle", saved)
            archive.writestr(
                f"{name}.json", str(numbers(name, pickle.loads(saved)).tolist()).replace("nan", "NaN")
            )
