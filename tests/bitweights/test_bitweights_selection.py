"""Fiber assignment, and what the weights recover from it."""

import warnings
from collections import Counter

import numpy as np
import pytest
import treecorr
from direct import counted
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

import treecorr_pp as tpp
from treecorr_pp.bitweights import (
    AngularWeights,
    PIPCatalog,
    PIPNNCorrelation,
    assign_fibers,
    nearest_neighbor_weights,
    never_observed,
)

RADIUS = 0.01
BINS = {"min_sep": RADIUS / 4, "max_sep": RADIUS * 16, "nbins": 6, "bin_slop": 0, "num_threads": 1}
FIGURE_1 = np.array([[0, 0], [0.8, 0], [1.7, 0]])
FIGURE_2 = np.vstack([FIGURE_1, [1.3, 0.7]])


def count(*cats, config=BINS, **options):
    return counted(*cats, cls=PIPNNCorrelation, config=config | options)


def flat(xy, cls=treecorr.Catalog, **kwargs):
    return cls(**dict(zip("xyz", xy.T)), **kwargs)


@pytest.fixture(scope="module")
def xy():
    mock = tpp.simulate.flat(parents=100, children=15, contamination=0, wrap=True, rng=0)
    return np.column_stack([mock.positions["x"], mock.positions["y"]])


def observed(xy, runs, k=0, **kwargs):
    return flat(xy[runs[:, k]], PIPCatalog, bits=np.delete(runs, k, axis=1)[runs[:, k]], **kwargs)


@pytest.mark.parametrize(
    ("points", "expected"),
    [
        (FIGURE_1, {"ac": 1 / 2, "b": 1 / 4, "a": 1 / 8, "c": 1 / 8}),
        (FIGURE_2, {"ac": 5 / 16, "ad": 5 / 16, "b": 1 / 6, "c": 7 / 96, "d": 7 / 96, "a": 1 / 16}),
    ],
)
def test_probabilities_of_the_papers_figures(points, expected):
    copies = np.concatenate([points + [0, 5 * k] for k in range(2000)])
    runs = assign_fibers(flat(copies), 1, 100, rng=0).T.reshape(-1, len(points))
    codes = Counter((runs @ 2 ** np.arange(len(points))).tolist())
    found = {"".join(c for k, c in enumerate("abcd") if code >> k & 1): n for code, n in codes.items()}
    assert found.keys() == expected.keys()
    for outcome, p in expected.items():
        assert abs(found[outcome] / len(runs) - p) < 4 * np.sqrt(p * (1 - p) / len(runs))


@pytest.mark.parametrize(
    ("strategy", "chance"), [("OS1", 0), ("OS2", 1), ("OS2sub", 0.25), ("OSmulti", 0.2214)]
)
@pytest.mark.parametrize("place", ["box", "sky"])
def test_later_passes_cover_their_share_of_the_area(strategy, chance, place):
    a = np.random.default_rng(0).random((40, 2))
    points, n = np.vstack([a, a + 1e-6]), 40 if strategy == "OSmulti" else 400
    if place == "box":
        runs = assign_fibers(flat(points), 1e-5, n, strategy=strategy, period=1, rng=1)
    else:
        sky = treecorr.Catalog(
            ra=points[:, 0] * 20 - 10, dec=points[:, 1] * 50, ra_units="deg", dec_units="deg"
        )
        runs = assign_fibers(sky, 1, n, strategy=strategy, sep_units="arcsec", rng=1)
    both = (runs[:40] & runs[40:]).mean(axis=0)
    assert (runs[:40] | runs[40:]).all()
    assert abs(both.mean() - chance) <= 4 * both.std() / np.sqrt(n)


def test_one_pass_leaves_no_collision_and_spares_the_isolated(xy):
    xyz = np.column_stack([xy, np.random.default_rng(0).random(len(xy))])
    runs = assign_fibers(flat(xyz), RADIUS, 5, period=1, rng=0)
    i, j = KDTree(xy, boxsize=1).query_pairs(RADIUS, output_type="ndarray").T
    assert not (runs[i] & runs[j]).any() and np.delete(runs, np.union1d(i, j), axis=0).all()
    assert_array_equal(runs, assign_fibers(flat(xy), RADIUS, 5, period=1, rng=0))


@pytest.mark.parametrize("strategy", ["OS1", "OS2"])
def test_mean_over_realizations_recovers_the_parent(xy, strategy):
    """The surveys are fresh runs, not among those that made the bits."""
    runs = assign_fibers(flat(xy), RADIUS, 700, strategy=strategy, rng=0)
    bits, wanted = np.packbits(runs[:, 60:], axis=1), count(flat(xy)).weight
    cats = [flat(xy[run], PIPCatalog, bits=bits[run]) for run in runs.T[:60]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if strategy == "OS1" else "error", tpp.LostPairsWarning)
        counts = [count(cat) for cat in cats]
        products = [count(cat, weighting="iip") for cat in cats[:5]]
    found = np.array([dd.weight for dd in counts]) / wanted
    lost = never_observed(flat(xy), runs, BINS)
    assert_array_equal(lost > 0.01, [strategy == "OS1"] * 2 + [False] * 4)
    assert all(np.array_equal(dd.uninformative, lost > 0.01) for dd in counts + products)
    assert np.all(abs(found.mean(axis=0) - 1 + lost) <= 4 * found.std(axis=0) / np.sqrt(60))
    assert np.all(np.mean([dd.weight for dd in products], axis=0)[:2] < 0.9 * wanted[:2])


@pytest.mark.parametrize("axis", [{}, {"nmu": 10}, {"npi": 2, "pi_max": 0.1}])
@pytest.mark.parametrize("place", ["box", "sky"])
def test_bins_inside_the_collision_radius_are_reported(axis, place, tmp_path):
    xyz = np.random.default_rng(0).random((6000, 3)) + [0, 0, 50 * (place == "sky")]
    config = BINS | axis | {"min_sep": 0.007, "max_sep": 0.112, "nbins": 4}
    if place == "box":
        runs, config = (
            assign_fibers(flat(xyz), RADIUS, 65, period=1, rng=0),
            config | {"metric": "Periodic", "period": 1},
        )
    else:
        runs = assign_fibers(flat(xyz), RADIUS / 50.5, 65, sep_units="rad", rng=0)
    with pytest.warns(UserWarning, match="Close pairs are never observed"):
        dd = count(observed(xyz, runs, patch_centers=xyz[:3]), config=config)
    lost = never_observed(flat(xyz), runs, config)
    assert dd.uninformative[lost > 0.2].all() and not dd.uninformative[-1:].ravel()[0]
    assert not dd.uninformative[(lost == 0) & (dd.npairs > 500)].any()
    dd.write(tmp_path / "dd.fits")
    with pytest.warns(UserWarning, match="Close pairs"):
        assert_array_equal(PIPNNCorrelation.from_file(tmp_path / "dd.fits").uninformative, dd.uninformative)


def test_nearest_neighbor_weights():
    for seen, expected in (([1, 0, 1], [2, 0, 1]), ([0, 1, 0], [0, 3, 0])):
        assert_array_equal(nearest_neighbor_weights(flat(FIGURE_1), np.array(seen, bool)), expected)
    box = flat(np.array([[0.05, 0, 0.9], [0.3, 0, 0.9], [0.95, 0, 0.4]]), w=[2, 3, 4])
    assert_array_equal(nearest_neighbor_weights(box, [False, True, True], period=1), [0, 3, 6])
    with pytest.raises(ValueError, match="3 booleans"):
        nearest_neighbor_weights(box, [0, 1, 2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strategy": "OS3"}, "OS1, OS2"),
        ({"radius": -1}, "positive"),
        ({"sep_units": "deg"}, "none for a flat"),
        ({"period": 0}, "period must"),
        ({"radius": 62}, "collisions"),
    ],
)
def test_bad_selections(options, message):
    with pytest.raises(ValueError, match=message):
        assign_fibers(flat(np.random.default_rng(0).random((20_000, 2))), **{"radius": 0.001} | options)


def on_sky(xy, cls=treecorr.Catalog, **kwargs):
    return cls(ra=xy[:, 0], dec=xy[:, 1], ra_units="deg", dec_units="deg", **kwargs)


@pytest.mark.parametrize("place", ["sky", "flat", "box"])
def test_angular_upweighting_gives_the_parents_angular_counts(xy, place, tmp_path):
    make, period = on_sky if place == "sky" else flat, 1 if place == "box" else None
    config = BINS | {"sky": {"metric": "Arc", "sep_units": "deg"}, "flat": {}}.get(
        place, {"metric": "Periodic", "period": 1}
    )
    config |= {"normalization": "distinct" if place == "flat" else "treecorr"}
    runs = assign_fibers(flat(xy), RADIUS, 65, strategy="OS2sub", rng=0)
    seen, parent, rand = runs[:, 0], make(xy), make(np.random.default_rng(1).random((1000, 2)))
    cat = make(xy[seen], PIPCatalog, bits=runs[seen, 1:])
    table = AngularWeights.from_parent(
        cat,
        parent,
        rand,
        edges=np.geomspace(RADIUS / 4, RADIUS * 16, 7),
        period=period,
        normalization=config["normalization"],
    )
    parent.write(str(tmp_path / "parent.fits"))
    table.write(tmp_path / "table.fits")
    columns = {
        "ra_col": "RA_OBS",
        "parent_ra_col": "ra",
        "dec_col": "dec",
        "ra_units": "deg",
        "dec_units": "deg",
    }
    by_file = {"parent": tmp_path / "parent.fits"} | (
        columns if place == "sky" else {"x_col": "x", "y_col": "y"}
    )
    bins = {"angular_bins": [RADIUS / 4, RADIUS * 16, 6]}
    for options in (
        {"angular_weights": table},
        {"angular_weights": tmp_path / "table.fits"},
        bins | {"parent": parent},
        bins | by_file,
    ):
        counts = {}
        for name, others in (("dd", []), ("dr", [rand])):
            counts[name] = count(cat, *others, config=config, **options)
            wanted = count(parent, *others, config=config, **options)
            assert_allclose(counts[name].weight / counts[name].tot, wanted.weight / wanted.tot, rtol=1e-9)
        counts["dd"].write(tmp_path / "dd.fits")
        dd = PIPNNCorrelation.from_file(tmp_path / "dd.fits")
        dd.calculateXi(rr=count(rand, config=config), dr=counts["dr"])
        for cls in (PIPNNCorrelation, tpp.PPNNCorrelation):
            with pytest.raises(ValueError, match="different angular weights"):
                dd.calculateXi(rr=count(rand, config=config), dr=counted(cat, rand, cls=cls, config=config))


def test_angular_upweighting_of_a_cross_correlation(xy):
    runs, rand = assign_fibers(flat(xy), RADIUS, 65, strategy="OS2", rng=0), flat(xy[::3, ::-1])
    parents = flat(xy[::2]), flat(xy[1::2])
    cats = observed(xy[::2], runs[::2]), observed(xy[1::2], runs[1::2])
    table = AngularWeights.from_parent(cats, parents, rand, edges=np.geomspace(RADIUS / 4, RADIUS * 16, 7))
    xis = []
    for (one, two), weights in ((parents, None), (cats, table)):
        dd, dr, rd = (
            count(*pair, angular_weights=weights) for pair in ((one, two), (one, rand), (rand, two))
        )
        xis.append(dd.calculateXi(rr=count(rand), dr=dr, rd=rd)[0])
    assert_allclose(*xis)
    with pytest.raises(ValueError, match=r"RD as \(randoms, cat2\)"):
        dd.calculateXi(rr=count(rand), dr=dr, rd=count(two, rand, angular_weights=table))
    with pytest.raises(ValueError, match="two parents"):
        count(*cats, parent=parents[0], angular_bins=(0.01, 0.1, 3))
    with pytest.raises(ValueError, match="no column dr"):
        count(one, rand, angular_weights=AngularWeights.from_parent(one, parents[0], edges=[0.01, 0.1]))
    with pytest.raises(ValueError, match="DD has none"):
        count(parents[0], angular_weights=table).calculateXi(rr=count(rand))
    with pytest.warns(UserWarning, match="not cut in redshift"):
        AngularWeights.from_parent(one, flat(xy), edges=[0.01, 0.1])
    with pytest.raises(ValueError, match="fewer objects"):
        AngularWeights.from_parent(one, flat(xy[:9]), edges=[0.01, 0.1])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 3\n2 4\n", ([1, 2], [3, 4], [3, 4])),
        ("1 3 5\n2 4 6\n", ([1, 2], [3, 4], [5, 6])),
        ("theta_arcmin,weight\n60,3\n120,4\n", ([1, 2], [3, 4], [3, 4])),
        ("DR;Theta;DD\n5;1;3\n6;2;4\n", ([1, 2], [3, 4], [5, 6])),
        ("theta_low,theta_high,weight\n1,2,3\n2,3,4\n", "one column of factors"),
        ("2 3\n1 4\n", "increasing"),
        ("## {'aw_vers': 2}\n# theta dd\n1 3\n2 4\n", "format version 2"),
        ("theta,dd\n1,3\n2,\n", "dd is nan in row 2"),
    ],
)
def test_tables_of_angular_weights(tmp_path, text, expected):
    (path := tmp_path / "table.txt").write_text(text)
    if isinstance(expected, str):
        with pytest.raises((ValueError, OSError), match=expected):
            AngularWeights.from_file(path)
    else:
        table = AngularWeights.from_file(path)
        assert_allclose([table.theta, table.dd, table.dr], expected)


@pytest.mark.filterwarnings("ignore::treecorr_pp.DesignWarning")  # nor is it
def test_label_bits_remove_the_bias_of_simple_random_scaling():
    mock = tpp.simulate.flat(parents=40, children=25, flip=0.25, rng=0)
    runs = assign_fibers(treecorr.Catalog(**mock.positions), RADIUS, 300, strategy="OS2", rng=0)
    config = BINS | {"max_sep": RADIUS, "nbins": 1}
    wanted = count(treecorr.Catalog(**mock.positions, w=mock.truth_all), config=config).weight
    for design, unbiased in (({"label_bits": np.packbits(runs[:, 44:], axis=1)}, True), ({}, False)):
        cats = [mock.catalog(truth=np.where(run, mock.truth_all, np.nan), **design) for run in runs.T[:12]]
        found = np.array([counted(cat, config=config).weight for cat in cats]) / wanted
        assert (abs(found.mean() - 1) < 4 * found.std() / np.sqrt(12)) == unbiased


def test_label_bits_report_pairs_that_are_never_labeled(tmp_path):
    mock = tpp.simulate.flat(parents=40, rng=0)
    runs = assign_fibers(treecorr.Catalog(**mock.positions), RADIUS, 129, rng=0)
    truth = np.where(runs[:, 0], mock.truth_all, np.nan)
    with pytest.warns(UserWarning, match="Up to 100% .* 2 of 6 bins, between 0.0025 and 0.01"):
        counted(mock.catalog(truth=truth, label_bits=runs[:, 1:], npatch=3), config=BINS).write(
            tmp_path / "dd.fits"
        )
    with pytest.warns(UserWarning, match="labeled together in no run"):
        tpp.PPNNCorrelation.from_file(tmp_path / "dd.fits")
    bits = np.eye(2, dtype=bool)[np.arange(len(truth)) % 2]
    with pytest.warns(UserWarning, match="share no bit"), pytest.warns(UserWarning, match="no run"):
        counted(mock.catalog(truth=truth, label_bits=bits, noffset=0), config=BINS)
