"""A catalog that does not match its mask or randoms is named, and a sound one is not."""

import re

import numpy as np
import pytest
from skies import SKY, UNITS, disc

import treecorr_pp as tpp

FOOTPRINT = disc(4)
RA, DEC = FOOTPRINT.randoms(10_000, rng=1)
RANDOMS = np.array(FOOTPRINT.randoms(30_000, rng=2))
CONFIG = SKY | {"min_sep": 3, "max_sep": 10, "nbins": 1}


def catalog(ra, dec):
    return tpp.PPCatalog(ra=ra, dec=dec, **UNITS)


def warned(cat, randoms, **options):
    """The one warning, the w that it says is added, and the w that was found."""
    with pytest.warns(tpp.MaskWarning) as caught:
        result = tpp.wtheta(cat, randoms, CONFIG, **options)
    (message,) = (str(each.message) for each in caught)
    assert " ".join(message.split()[:5]) in str(result)
    return message, float(re.search(r"adds? about ([\d.e-]+) to w", message)[1]), result.xi[0]


def place_in(message):
    return [float(each) for each in re.search(r"RA ([\d.]+), Dec (-?[\d.]+\d)", message).groups()]


@pytest.mark.parametrize("randoms", [FOOTPRINT, catalog(*RANDOMS)], ids=["mask", "randoms"])
def test_a_cut_that_the_mask_lacks(randoms):
    kept = DEC < -17.5
    message, added, found = warned(catalog(RA[kept], DEC[kept]), randoms)
    assert "holds no objects" in message and place_in(message)[1] > -17.5
    assert added == pytest.approx(found, rel=0.4)


def test_star_holes_that_the_mask_lacks():
    ra, dec = FOOTPRINT.randoms(100_000, rng=3)
    stars = np.transpose(FOOTPRINT.randoms(40, rng=4))
    kept = np.all([np.hypot(ra - star[0], dec - star[1]) > 0.12 for star in stars], axis=0)
    message, added, _ = warned(catalog(ra[kept], dec[kept]), FOOTPRINT, nrandoms=2000)
    assert "holds no objects" in message and 0.2 < added / np.mean(~kept) < 1.2


def test_objects_without_randoms():
    message, added, found = warned(catalog(RA, DEC), catalog(*RANDOMS[:, RANDOMS[1] < -18]))
    assert "no randoms" in message and place_in(message)[1] > -18
    assert added == pytest.approx(found, rel=0.4)


@pytest.mark.parametrize("arcsec", [0, 0.2])
def test_objects_that_are_listed_twice(arcsec):
    twice = np.abs(DEC + 20) < 0.5
    cat = catalog(np.r_[RA, RA[twice]], np.r_[DEC, DEC[twice] + arcsec / 3600])
    message, added, found = warned(cat, FOOTPRINT)
    assert int(message.split()[0].replace(",", "")) == pytest.approx(twice.sum(), rel=0.02)
    assert abs(place_in(message)[1] + 20) < 0.7 and added == pytest.approx(found, rel=0.4)


@pytest.mark.parametrize(("n", "children", "sigma"), [(200, 1, 0.1), (5000, 100, 0.02), (10_000, 300, 0.4)])
@pytest.mark.parametrize("has_randoms", [False, True])
def test_sparse_or_strongly_clustered_catalogs_pass(n, children, sigma, has_randoms):
    mock = tpp.simulate.on_footprint(FOOTPRINT, n, children=children, sigma=sigma, contamination=0, rng=n)
    randoms, options = (catalog(*RANDOMS[:, :n]), {}) if has_randoms else (FOOTPRINT, {"nrandoms": 1000})
    assert "WARNING" not in str(tpp.wtheta(tpp.PPCatalog(**mock.positions), randoms, CONFIG, **options))


def test_the_plot_shows_the_density_over_the_mask(tmp_path):
    kept = DEC < -19
    ax = tpp.diagnostics.plot_coverage(catalog(RA[kept], DEC[kept]), FOOTPRINT, tmp_path / "sky.png")
    (pixels,) = ax.collections
    dec = np.array([path.vertices[:, 1].mean() for path in pixels.get_paths()])
    assert not pixels.get_array()[dec > -18.5].any()
    assert np.mean(pixels.get_array()[dec < -19.5]) == pytest.approx(1 / kept.mean(), rel=0.06)
    assert (tmp_path / "sky.png").stat().st_size > 1000
