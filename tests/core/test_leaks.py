"""A column that was made with the spectra is named, and a sound one is not."""

import numpy as np
import pytest

import treecorr_pp as tpp

N = 6000
rng = np.random.default_rng(1)
X, Y, Z = rng.random((3, N))
Z_PHOT, SEEN, MAG = rng.normal(Z, 0.1), rng.random(N) < 0.2, rng.uniform(19, 23, N)
Z_BEST, Z_SPEC = np.where(SEEN, Z, Z_PHOT), np.where(SEEN, Z, np.nan)


def in_bin(z):
    return (z > 0.4) & (z < 0.6)


def catalog(**columns):
    labels = {"noisy": in_bin(Z_PHOT), "truth": np.where(SEEN, in_bin(Z), np.nan)}
    return tpp.PPCatalog(x=X, y=Y, **labels | columns)


@pytest.mark.parametrize(
    "column", [Z_BEST, np.log1p(np.abs(Z_BEST)), np.where(SEEN, rng.normal(Z, 0.02), Z_PHOT)]
)
def test_a_leaking_feature_is_named(column):
    with pytest.warns(tpp.LeakWarning, match="best"):
        learned = catalog(features={"mag": MAG, "best": column}).learned()
        assert any("best" in text for text in tpp.diagnostics.summarize(learned).warnings)


@pytest.mark.parametrize("z_phot", [Z_BEST, Z_BEST.round(3), np.where(SEEN & (MAG < 20), Z, Z_PHOT)])
def test_a_leaking_photo_z_is_named(z_phot):
    with pytest.warns(tpp.LeakWarning, match="z_phot"):
        tpp.redshift_bins([0.4, 0.6], x=X, y=Y, z_phot=z_phot, z_spec=Z_SPEC)


def test_a_leaking_selection_is_named():
    with pytest.warns(tpp.LeakWarning, match="noisy gives the true label"):
        tpp.PPNNCorrelation(min_sep=0.01, max_sep=0.02, nbins=1).process(catalog(noisy=in_bin(Z_BEST)))


@pytest.mark.parametrize("digits", [1, 2, 8])
def test_sound_columns_pass_however_rounded(digits):
    z_phot, z_spec = Z_PHOT.round(digits), Z_SPEC.round(digits)
    (cat,) = tpp.redshift_bins([0.35, 0.65], x=X, y=Y, z_phot=z_phot, z_spec=z_spec, features={"zp": z_phot})
    assert not tpp.diagnostics.summarize(cat.learned()).warnings


def test_text_and_vectors_are_features():
    kind = np.where(MAG < 21, "red", "blue")
    cat = catalog(features={"kind": kind, "mags": np.c_[MAG, -MAG]})
    assert any(np.array_equal(column, kind == "blue") for column in cat.features.T)
    np.testing.assert_allclose(cat.features[:, -2:], np.c_[MAG, -MAG], rtol=1e-6)


def test_a_position_with_missing_values_is_refused():
    with pytest.raises(ValueError, match="position"):
        catalog(features={"where": np.where(MAG < 19.5, np.nan, X), "mag": MAG}).learned()
