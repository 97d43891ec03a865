"""Spectra from a few fields."""

import numpy as np
import pytest
import treecorr
from astropy.table import Table
from direct import BINS, Sample, allows_false_alarms, counted, grid, measured
from numpy.testing import assert_allclose
from test_cross import CROSS, correlation

import treecorr_pp as tpp

pytestmark = [allows_false_alarms, pytest.mark.filterwarnings("ignore::treecorr_pp.FewLabelsWarning")]
S = Sample(1, n=1500, weighted=True)
CELL = (S.xy * 4).astype(int) @ [4, 1]
INSIDE = np.all(S.xy * 4 % 1 < 0.6, axis=1)
Z = S.rng.random(1500)


def catalog(labeled=INSIDE, **options):
    return S.catalog(truth=np.where(labeled, S.truth_all, np.nan), **{"spec_field": CELL} | options)


def corrected_shares(labeled, chance=1):
    """The selection, plus the targets less the selection in the fields, each over its own total."""
    u, y = S.w * S.noisy, S.w * S.truth_all
    in_fields = [labeled * values / chance for values in (y, u)]
    return u / u.sum() + in_fields[0] / in_fields[0].sum() - in_fields[1] / in_fields[1].sum()


@pytest.mark.parametrize("design", [None, "label_prob", "strata"])
def test_w_is_the_direct_sum(design):
    chance = np.where(Z < 0.5, 0.9, 0.5) if design else np.ones(1500)
    labeled = INSIDE & (S.rng.random(1500) < chance)
    options = {design: chance} if design else {}
    if design == "strata":
        chance = np.where(Z < 0.5, labeled[Z < 0.5].mean(), labeled[Z >= 0.5].mean())
    shares, u, in_fields = corrected_shares(labeled, chance), S.w * S.noisy, labeled / chance
    y = shares * u.sum() * (in_fields @ (S.w * S.truth_all)) / (in_fields @ u)
    beta = (u.sum() - S.noisy @ y) / (S.w.sum() - y.sum())
    wanted = correlation(S.xy, S.rand, shares, u - beta * S.w)
    for correction in ("cross", "blend"):
        found = measured(catalog(labeled, **options), S.randoms(), config=BINS | {"correction": correction})
        assert_allclose(found.xi, wanted, atol=1e-5)


def test_a_mean_field_and_its_errors_are_the_direct_sums():
    k = np.sin(9 * S.rand[:, 0])
    sources = S.randoms(k=k, patch_centers=grid(3))
    config = {"min_sep": 0.02, "max_sep": 0.1, "nbins": 1, "bin_slop": 0, "var_method": "jackknife"}
    nk = counted(
        catalog(patch_centers=grid(3)),
        sources,
        cls=tpp.PPNKCorrelation,
        config=config | {"cross_patch_weight": "match"},
    )
    distance = np.linalg.norm(S.xy[:, None] - S.rand, axis=2)
    pairs, shares = (distance > 0.02) & (distance < 0.1), corrected_shares(INSIDE)
    assert_allclose(nk.xi, shares @ pairs @ k / (shares @ pairs).sum(), atol=1e-6)

    residual = shares - S.w * S.noisy / (S.w @ S.noisy)
    by_field = np.bincount(CELL, residual * (pairs @ (k - nk.xi))) / (shares @ pairs).sum()
    size, unsampled = np.bincount(CELL, INSIDE) / INSIDE.sum(), 1 - (S.w * S.noisy) @ INSIDE / (S.w @ S.noisy)
    variance = unsampled * np.sum((by_field - size * by_field.sum()) ** 2 / (1 - size))
    assert_allclose([nk.label_cov(), nk.added_cov()], variance, rtol=1e-4)
    assert nk.varxi > variance


def test_the_errors_hold_the_scatter_between_fields():
    """Purity differs from field to field, far beyond what their sizes would give."""
    rng, found = np.random.default_rng(0), []
    xy = rng.random((20_000, 2))
    cell, noisy = (xy * 10).astype(int) @ [10, 1], rng.random(20_000) < 0.5
    truth = rng.random(20_000) < np.where(noisy, rng.uniform(0.4, 1, 100)[cell], 0.1)
    z = rng.normal(0.5 + 0.05 * rng.normal(size=100)[cell], 0.03)
    for _ in range(draws := 100):
        labeled = np.isin(cell, rng.choice(100, 12, replace=False))
        cat = tpp.PPCatalog(
            x=xy[:, 0], y=xy[:, 1], noisy=noisy, truth=truth, labeled=labeled, z_spec=z, spec_field=cell
        )
        nz = tpp.redshift_distribution(cat)
        found.append(
            [(nz.number - truth.sum()) / nz.number_error, (nz.mean - z[truth].mean()) / nz.mean_error]
        )
    # Student's t with 11 degrees of freedom
    assert_allclose(np.std(found, axis=0), np.sqrt(11 / 9), atol=4 / np.sqrt(2 * draws))
    assert_allclose(np.mean(found, axis=0), 0, atol=3.5 / np.sqrt(draws))


def test_names_files_cuts_and_patches_change_nothing(tmp_path):
    names = np.where(INSIDE, np.char.add("deep ", CELL.astype(str)), "")
    wanted = tpp.wtheta(catalog(), S.randoms(), CROSS)
    catalog(spec_field=names).write(tmp_path / "cat.csv")
    columns = {f"{name}_col": name for name in ("x", "y", "w", "noisy", "truth", "spec_field")}
    found = tpp.wtheta(
        tpp.PPCatalog(tmp_path / "cat.csv", columns), S.randoms(), CROSS, npatch=5, low_mem=True
    )
    assert_allclose([found.xi, *found.label_cov()], [wanted.xi, *wanted.label_cov()], atol=1e-6)
    assert_allclose(found.dd.added_cov(), found.label_cov())
    assert "between the 16 fields" in str(found)

    table = Table.read(tmp_path / "cat.csv")
    table["id"], size = np.arange(1500), {"parent_size": 1500}
    join = {"truth_file": table[INSIDE], "id_col": "id", "noisy_col": None}
    cuts = [
        tpp.PPCatalog(table[INSIDE | (S.noisy == 1)], columns | size),
        tpp.PPCatalog(table[S.noisy == 1]["id", "x", "y", "w"], columns | size | join),
    ]
    wanted = correlation(S.xy, S.rand, corrected_shares(INSIDE), S.w * S.noisy) / np.average(
        S.truth_all, weights=INSIDE * S.w * S.noisy
    )
    for cat in cuts:
        assert_allclose(tpp.wtheta(cat, S.randoms(), CROSS).xi, wanted, atol=1e-5)


def test_few_fields_are_split_and_the_report_says_so():
    result = tpp.wtheta(catalog(spec_field=CELL // 4), S.randoms(), CROSS)
    assert "from 16 parts of them. That leaves out" in " ".join(str(result).split())


def test_advice_and_refusals():
    undeclared = S.catalog(truth=np.where(CELL < 3, S.truth_all, np.nan))
    assert "spec_field" in tpp.diagnostics.summarize(undeclared).warning
    assert (
        "over the noisy label"
        in tpp.diagnostics.summarize(catalog(INSIDE & ((S.noisy == 1) | (Z < 0.2)))).warning
    )
    with pytest.raises(ValueError, match="pass correction='blend'"):
        counted(catalog())
    with pytest.raises(ValueError, match="Every spectrum needs the name of its field"):
        catalog(spec_field=np.where(CELL == 3, np.nan, CELL))
    assert isinstance(counted(catalog(), S.randoms()), treecorr.NNCorrelation)


def test_trusting_the_noisy_label_claims_no_gain():
    cat = S.catalog(truth=np.where(INSIDE, S.truth_all, np.nan), strata=INSIDE, trust_noisy=True)
    with pytest.warns(tpp.UncorrectedWarning, match="stays diluted"):
        verdict = tpp.wtheta(cat, S.randoms(), BINS).report.verdict
    assert "no gain has been measured" in verdict and "total error" not in verdict
