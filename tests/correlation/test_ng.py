import pickle

import numpy as np
import pytest
import treecorr
from direct import (
    BINS,
    SAMPLES,
    Sample,
    allows_false_alarms,
    binned,
    counted,
    grid,
    measured,
    pair_weights,
    raised,
)
from direct_fields import CLASSES, EXACT, TREECORRS, Sources
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import treecorr_pp as tpp

CONFIG = BINS | EXACT
JACKKNIFE = CONFIG | {"var_method": "jackknife", "cross_patch_weight": "simple"}
fields = pytest.mark.parametrize("field", ["g", "k"])


def lensing(field, lenses, sources, randoms=None, config=CONFIG, classes=CLASSES, **options):
    corr = counted(lenses, sources, cls=classes[field], config=config, **options)
    if randoms is not None:
        around = counted(randoms, sources, cls=classes[field], config=config, **options)
        corr.calculateXi(**{"r" + field: around})
    return corr


def estimated(s, keep=slice(None)):
    """Each lens's u + a v."""
    return pair_weights(s.w[keep], s.noisy[keep], s.truth[keep])[0]


def example(field="g"):
    """The sample files hold this."""
    s, patches = Sample(2, weighted=True), {"patch_centers": grid(2)}
    around = counted(s.randoms(**patches), Sources().catalog(**patches), cls=CLASSES[field], config=JACKKNIFE)
    corr = lensing(field, s.catalog(**patches), Sources().catalog(**patches), config=JACKKNIFE)
    corr.calculateXi(**{"r" + field: around})
    return corr, {"r" + field: around}


@allows_false_alarms
@given(st.integers(0, 1000), st.booleans(), st.booleans(), st.sampled_from("gk"), st.sampled_from([1, 2, 3]))
def test_the_mean_field_is_the_direct_sum(seed, soft, weighted, field, n):
    """With hard labels and no weights, many cells of residuals would sum to zero."""
    s, sources, patches = (
        Sample(seed, soft=soft, weighted=weighted),
        Sources(seed),
        {"patch_centers": grid(n)},
    )
    corr = lensing(field, s.catalog(**patches), sources.catalog(**patches), s.randoms(**patches))
    weight, total = sources.sums(field, s.xy, estimated(s))
    wanted = total / weight - sources.mean(field, s.rand, np.ones(len(s.rand)))
    assert_allclose(corr.weight, weight, rtol=1e-6)
    assert_allclose(corr.raw_xi, (total / weight).real, atol=1e-7)
    assert_allclose(corr.xi + 1j * getattr(corr, "xi_im", 0), wanted, atol=1e-7)
    r = cdist(s.xy, sources.xy)
    assert_allclose(corr.meanr, binned(r, r * np.outer(estimated(s), sources.w)) / weight, rtol=2e-3)


@fields
def test_each_jackknife_row_has_its_own_scaling_and_randoms(field):
    s, sources, patches = Sample(1, weighted=True), Sources(), {"patch_centers": grid(2)}
    cats = s.catalog(**patches), sources.catalog(**patches), s.randoms(**patches)
    rows = []
    for k in range(4):
        lens, source, rand = (cat.patch != k for cat in cats)
        around = sources.mean(field, s.rand[rand], np.ones(rand.sum()), source)
        rows.append((sources.mean(field, s.xy[lens], estimated(s, lens), source) - around).real)
    wanted = 3 * np.cov(np.transpose(rows), ddof=0)
    for classes in (CLASSES, TREECORRS):
        corr = lensing(field, *cats[:2], config=JACKKNIFE)
        raw = corr.varxi
        corr.calculateXi(**{"r" + field: counted(cats[2], cats[1], cls=classes[field], config=JACKKNIFE)})
        assert_allclose(corr.cov, raised(wanted, corr), atol=1e-10)
        assert_allclose([corr.varxi, corr.raw_varxi], [raised(wanted, corr).diagonal(), raw], atol=1e-10)


@pytest.mark.parametrize("method", ["jackknife", "sample", "bootstrap", "marked_bootstrap", "shot"])
@pytest.mark.parametrize("sides", ["lsr", "ls", "s", "lr"])
@pytest.mark.parametrize("patch_method", ["global", "local"])
def test_with_every_label_known_all_errors_are_treecorrs_for_the_targets(method, sides, patch_method):
    s, sources = Sample(3, m=300, weighted=True), Sources()
    if patch_method == "local" and sides != "lsr":
        patch_method = "global"
    patches = [{"patch_centers": grid(3)} if side in sides else {} for side in "lsr"]
    config = CONFIG | {"var_method": method, "cross_patch_weight": "mean", "num_bootstrap": 5}
    if (
        method == "marked_bootstrap"
    ):  # With "mean", TreeCorr counts twice any patches that have pairs only one way.
        config["cross_patch_weight"] = "simple"
    found = []
    for cls, lenses in ((tpp.PPNGCorrelation, s.catalog), (treecorr.NGCorrelation, s.oracle)):
        ng, rg = (cls(config, rng=np.random.default_rng(0)) for _ in range(2))
        ng.process(lenses(**patches[0]), sources.catalog(**patches[1]), patch_method=patch_method)
        rg.process(s.randoms(**patches[2]), sources.catalog(**patches[1]), patch_method=patch_method)
        found.append(ng.calculateXi(rg=rg))
    assert_allclose(*found, rtol=1e-4, atol=1e-9)


@fields
def test_without_labels_it_is_treecorr(field, tmp_path):
    s, patches = Sample(4, weighted=True), {"patch_centers": grid(2)}
    cats = s.oracle(**patches), Sources().catalog(**patches), s.randoms(**patches)
    config = JACKKNIFE | {"bin_slop": 0.5, "angle_slop": 0.1}
    ours, theirs = (lensing(field, *cats, config, classes, num_threads=1) for classes in (CLASSES, TREECORRS))
    assert theirs == ours and ours.results.keys() == theirs.results.keys()
    assert_array_equal(pickle.loads(pickle.dumps(ours)).cov, theirs.cov)
    assert not ours.label_cov().any()
    both = ours.copy()
    both += theirs
    assert_allclose(both.weight, 2 * theirs.weight)
    for name in ("a.txt", "a.fits", "a.hdf5"):
        for writer, reader in ((theirs, CLASSES), (ours, TREECORRS)):
            writer.write(str(tmp_path / name), precision=12, write_patch_results=True, write_cov=True)
            loaded = reader[field].from_file(str(tmp_path / name))
            assert_allclose([loaded.xi, loaded.weight], [theirs.raw_xi, theirs.weight])
            assert_allclose(loaded.estimate_cov("jackknife"), lensing(field, *cats[:2], config=config).cov)


def test_the_joint_covariance_holds_the_same_rows():
    s, patches = Sample(5), {"patch_centers": grid(3)}
    lenses, sources, rand = s.catalog(**patches), Sources().catalog(**patches), s.randoms(**patches)
    gg = counted(sources, cls=treecorr.GGCorrelation, config=JACKKNIFE)
    corrs = [measured(lenses, rand, config=JACKKNIFE), lensing("g", lenses, sources, rand, JACKKNIFE), gg]
    rows = np.hstack([corr.build_cov_design_matrix("jackknife")[0] for corr in corrs])
    assert_allclose(treecorr.estimate_multi_cov(corrs, "jackknife"), 8 * np.cov(rows.T, ddof=0), atol=1e-14)


@pytest.mark.parametrize("design", ["simple", "strata", "label_prob"])
@allows_false_alarms
def test_label_cov_is_the_scatter_over_samples(design):
    s, sources = Sample(6, n=600, weighted=True), Sources()
    strata, chance = s.noisy, np.where(s.noisy > 0, 0.5, 0.25)

    def draw():
        if design == "simple":
            return s.rng.choice(600, 200, replace=False), np.full(600, 1 / 3), {}
        if design == "label_prob":
            return np.flatnonzero(s.rng.random(600) < chance), chance, {"label_prob": chance}
        members = [np.flatnonzero(strata == h) for h in (0, 1)]
        rows = np.concatenate([s.rng.choice(each, 100, replace=False) for each in members])
        return rows, 100 / np.bincount(strata.astype(int))[strata.astype(int)], {"strata": strata}

    # The sums are linear in the weights, so each lens's are needed only once.
    weight, total = np.swapaxes([sources.sums("g", xy[None], [w]) for xy, w in zip(s.xy, s.w)], 0, 1).real
    xi, estimates = [], []
    for k in range(2000):
        rows, chances, options = draw()
        each = s.noisy + np.nan_to_num(s.labels(rows) - s.noisy) / chances
        xi.append(each @ total / (each @ weight))
        if k < 12:
            cat = s.catalog(truth=s.labels(rows), patch_centers=grid(2), **options)
            corr = lensing("g", cat, sources.catalog(patch_centers=grid(2)))
            estimates.append(corr.label_cov().diagonal())
            assert_allclose(corr.varxi, estimates[-1] + sources.catalog().varg / corr.weight)
    squares = (xi - np.mean(xi, axis=0)) ** 2
    error = np.hypot(*(np.std(x, axis=0, ddof=1) / np.sqrt(len(x)) for x in (squares, estimates)))
    assert (np.abs(np.mean(estimates, axis=0) - squares.mean(axis=0)) < 4 * error).all()
    assert_allclose(corr.cov - np.diag(corr.varxi), corr.label_cov() - np.diag(estimates[-1]), atol=1e-18)


def test_parts_add_up_as_one_sample():
    s, sources = Sample(7), Sources().catalog()
    whole = lensing("g", s.catalog(), sources)
    parts = s.catalog(patch_centers=grid(2)).get_patches()
    one, two, three = (tpp.PPNGCorrelation(CONFIG) for _ in range(3))
    for k, part in enumerate(parts):
        one.process_cross(part, sources)
        two.process(part, sources, initialize=k == 0, finalize=k == 3)
        addend = tpp.PPNGCorrelation(CONFIG)
        addend.process_cross(part, sources)
        three += addend
    one.finalize(sources.varg)
    three.finalize(sources.varg)
    for corr in (one, two, three):
        assert_allclose([corr.xi, corr.weight], [whole.xi, whole.weight], atol=1e-7)
    twice = whole.copy()
    twice += whole
    assert_allclose([twice.xi, twice.weight], [whole.xi, 2 * whole.weight])
    with pytest.raises(ValueError, match="with and without labels"):
        one.process_cross(s.oracle(), sources)


def test_low_mem_and_corr_only_change_nothing(tmp_path):
    s, sources = Sample(8), Sources()
    s.catalog().write(tmp_path / "lenses.fits")
    sources.catalog().write(str(tmp_path / "sources.fits"))
    columns = {"x_col": "x", "y_col": "y", "w_col": "w"}
    lenses = tpp.PPCatalog(
        tmp_path / "lenses.fits",
        columns | {"w_col": 0},
        noisy_col="noisy",
        truth_col="truth",
        patch_centers=grid(3),
    )
    shears = tpp.PPCatalog(
        tmp_path / "sources.fits", columns, g1_col="g1", g2_col="g2", patch_centers=grid(3)
    )
    found = lensing("g", lenses, shears, config=JACKKNIFE, low_mem=True, corr_only=True)
    assert not any(patch.loaded for cat in (lenses, shears) for patch in cat.get_patches(low_mem=True))
    wanted = lensing("g", *(each.catalog(patch_centers=grid(3)) for each in (s, sources)), config=JACKKNIFE)
    assert_allclose([found.xi, found.varxi], [wanted.xi, wanted.varxi], atol=1e-9)
    edited = treecorr.Catalog(str(tmp_path / "sources.fits"), columns, k_col="k")
    edited.k[:] = 3
    assert_allclose(lensing("k", s.catalog(), edited, low_mem=True).xi, 3, rtol=1e-6)


@fields
@pytest.mark.parametrize("name", ["a.txt", "a.fits", "a.hdf5", "a.pickle"])
def test_files_and_pickles_keep_everything(field, name, tmp_path):
    corr, around = example(field)
    corr.note, path = "mine", tmp_path / name
    if name == "a.pickle":
        loaded = pickle.loads(pickle.dumps(corr))
        assert loaded.note == "mine"
    else:
        corr.write(path, **around)
        loaded = CLASSES[field].from_file(path)
        assert_allclose(TREECORRS[field].from_file(str(path)).xi, corr.xi, rtol=1e-9)
    assert loaded == corr
    for value in (
        lambda c: c.xi,
        lambda c: c.cov,
        lambda c: c.label_cov(),
        lambda c: c.estimate_cov("sample"),
    ):
        assert_array_equal(value(loaded), value(corr))


def test_released_files_open():
    wanted = example()[0]
    loaded = map(tpp.PPNGCorrelation.from_file, SAMPLES.glob("lensing_v*.fits"))
    for corr in (*loaded, pickle.loads((SAMPLES / "lensing_v1.pickle").read_bytes())):
        assert_allclose(corr.xi, wanted.xi, atol=1e-9)
        assert_allclose(corr.estimate_cov("jackknife"), wanted.cov, atol=1e-11)
    with pytest.raises(OSError, match="NGCorrelation output file with NKCorrelation"):
        tpp.PPNKCorrelation.from_file(SAMPLES / "lensing_v1.fits")
    with pytest.raises(ValueError, match="different binning"):
        tpp.PPNGCorrelation(CONFIG | {"max_sep": 0.5}).read(SAMPLES / "lensing_v1.fits")


def test_results_add_up_and_cannot_be_changed():
    corr = example()[0]
    assert_allclose(sum(entry.raw_xi for entry in corr.results.values()) / corr.weight, corr.raw_xi)
    with pytest.raises(ValueError, match="read-only"):
        corr.results[0, 0].weight[:] = 0
    corr.results = dict(corr.results) | {(0, 0): corr.results[1, 1]}
    with pytest.raises(ValueError, match="cannot be changed"):
        corr.estimate_cov("jackknife")


def test_what_does_not_go_together_is_refused():
    s, sources = Sample(9), Sources()
    corr = lensing("g", s.catalog(patch_centers=grid(2)), sources.catalog(patch_centers=grid(2)))
    with pytest.raises(ValueError, match="Count it from the randoms"):
        corr.calculateXi(rg=corr.copy())
    with pytest.raises(RuntimeError, match="same patches"):
        corr.calculateXi(rg=lensing("g", s.randoms(), sources.catalog()))
    with pytest.raises(ValueError, match="different binning"):
        corr.calculateXi(rg=lensing("g", s.randoms(), sources.catalog(), config=CONFIG | {"nbins": 3}))
    with pytest.raises(TypeError, match="must be an NGCorrelation"):
        corr.calculateXi(rg=lensing("k", s.randoms(), sources.catalog()))
    with pytest.raises(ValueError, match="different patch centers"):
        lensing("g", s.catalog(patch_centers=grid(2)), sources.catalog(patch_centers=grid(2)[::-1].copy()))
    with pytest.raises(ValueError, match="Pass the lenses first"):
        lensing("k", s.oracle(), s.catalog(k=s.w))


def test_a_weight_that_cancels_gives_no_mean_and_a_warning():
    """The first lens is wrong, and stands for two. Near the source there is just one more."""
    x, noisy = np.array([0.1, 0.11, 5, 6, 7, 8]), np.ones(6)
    lenses = tpp.PPCatalog(
        x=x, y=0 * x, w=np.full(6, 0.1), noisy=noisy, truth=[0, np.nan, 1, 1, np.nan, np.nan]
    )
    with pytest.warns(UserWarning, match="within 3 sigma of zero"):
        corr = lensing("k", lenses, treecorr.Catalog(x=[0], y=[0], k=[1]))
    assert not corr.weight.any() and not corr.xi.any() and not corr.varxi.any()


def test_treecorrs_class_keeps_its_number_but_names_ours():
    s, sources = Sample(), Sources()
    with pytest.warns(UserWarning, match="PPNGCorrelation") as caught:
        corr = lensing("g", s.catalog(patch_centers=grid(2)), sources.catalog(), classes=TREECORRS)
    assert len(caught) == 1
    assert_allclose(corr.xi, sources.mean("g", s.xy, s.w).real, atol=1e-7)
