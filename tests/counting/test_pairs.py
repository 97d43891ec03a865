"""The counter that visits every pair, against sums over all pairs."""

import numpy as np
import pytest
from direct_bits import direct_sums, words_of
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from treecorr_pp._core.sampling.bits import Bits
from treecorr_pp._counting.binning import Binning, Points, chord
from treecorr_pp._counting.direct import pairs

LOG, LINEAR, BOX = np.geomspace(0.01, 0.3, 6), np.linspace(0, 0.5, 6), (1.0, 1.0, 1.0)
TABLE = chord(np.array([0.01, 0.05, 0.05, 0.2])) ** 2, np.array([3.0, 2, 0.5, 1.5])
BINNINGS = {
    "distance": Binning(LOG),
    "from zero": Binning(LINEAR),
    "beyond the sample": Binning(np.geomspace(0.1, 1e9, 6)),
    "tiny": Binning(LOG / 10),
    "narrower than a slot": Binning(np.linspace(0.2, 0.202, 300)),
    "angle": Binning(LOG, "angle", angular=TABLE),
    "whole sky": Binning(np.linspace(0, 4, 9), "angle"),
    "signed rpar": Binning(LOG, rpar=(-0.02, 0.2)),
    "rperp": Binning(LOG, "perpendicular"),
    "rperp slab": Binning(LINEAR, "perpendicular", rpar=(-0.1, 0.1)),
    "mu": Binning(LOG, second="mu", nsecond=7, angular=TABLE),
    "pi": Binning(LINEAR, "perpendicular", second="pi", nsecond=3, top=0.4),
    "box": Binning(LINEAR, period=BOX, angular=TABLE),
    "oblong box": Binning(LOG, period=(0.7, 1.0, 2.0)),
    "box mu": Binning(LINEAR, period=BOX, second="mu", nsecond=4),
    "box pi": Binning(LINEAR, "perpendicular", BOX, second="pi", nsecond=5, top=0.5),
    "plane": Binning(LOG, flat=True, angular=TABLE),
    "torus": Binning(LOG, period=(1.0, 1.0, 0.0), flat=True),
}


def sample(rng, n, binning, nbits=70, shift=0.0):
    xyz = (rng.random((n, 3)) - 0.4 + shift) * [1, 1, not binning.flat]
    xyz[: n // 20] = xyz[n // 20 : 2 * (n // 20)]  # coincident points are no pair
    runs = rng.random((n, nbits)) < 0.2
    return Points(xyz, rng.normal(size=n), Bits(words_of(runs), nbits, 0)), runs


def check(binning, one, two, threads=1):
    (a, runs_a), (b, runs_b) = one, two or one
    shared = 1.0 * runs_a @ runs_b.T
    weights = np.outer(a.w, b.w) * np.divide(runs_a.shape[1], shared, out=0 * shared, where=shared > 0)
    found = pairs.count(binning, a, two and b, threads)

    def expected(weights, **options):
        return direct_sums(binning, a.xyz, two and b.xyz, weights, **options)

    assert_allclose(found[0], expected(weights), atol=1e-8)
    assert_array_equal(found[1], expected(shared > 0))
    assert_array_equal(found[pairs.IMPOSSIBLE], expected(shared == 0))
    # Mean separations come from a table of chords, which is coarse in angle near the antipode.
    error = 5e-3 if binning.separation == "angle" and binning.edges[-1] > 1 else 2.5e-4
    assert np.all(abs(found[2] - expected(weights, of=lambda r: r)) <= error * expected(abs(weights), of=abs))
    assert np.all(abs(found[3] - expected(weights, of=np.log)) <= error * expected(abs(weights)))
    return found


@pytest.mark.parametrize("name", BINNINGS)
def test_sums_match_all_pairs(name):
    rng, binning = np.random.default_rng(0), BINNINGS[name]
    one = sample(rng, 300, binning)
    assert check(binning, one, sample(rng, 200, binning, shift=0.2))[1].any()
    if name != "signed rpar":
        assert_array_equal(check(binning, one, None), pairs.count(binning, one[0], None, 3))


@given(
    st.sampled_from(list(BINNINGS)),
    st.integers(0, 30),
    st.integers(0, 30),
    st.integers(1, 200),
    st.floats(0, 3),
)
def test_small_and_distant_sets(name, n, m, nbits, shift):
    rng, binning = np.random.default_rng(n), BINNINGS[name]
    check(binning, sample(rng, n, binning, nbits), sample(rng, m, binning, nbits, shift))


@pytest.mark.parametrize("name", ["distance", "angle", "box pi"])
def test_neighbor_sums_keep_the_order_of_the_centers(name):
    rng, binning = np.random.default_rng(1), BINNINGS[name]
    centers, points = sample(rng, 600, binning, shift=0.4)[0].xyz, sample(rng, 200, binning)[0]
    found = pairs.neighbor_sums(binning, centers, points, 2)
    expected = [direct_sums(binning, center[None], points.xyz, points.w) for center in centers]
    assert_allclose(found, expected, atol=1e-10)


def test_bins_hold_their_lower_edge_on_a_lattice():
    line = np.arange(6.0)[:, None]
    for axis in np.eye(3):
        points = Points(line * axis, np.ones(6))
        assert_array_equal(pairs.count(Binning(np.arange(5.0)), points, None, 1)[1], [0, 5, 4, 3])
    box = Binning(np.array([0.0, 1.5, 3]), period=(6.0, 6.0, 6.0), second="mu", nsecond=2)
    assert_array_equal(pairs.count(box, points, None, 1)[1], [0, 6, 0, 6])


def test_separations_are_exact_far_from_the_origin():
    xyz = 1e6 + np.array([[0, 0, 0], [1e-4, 0, 0], [0, 0, 2.002e-4]])
    sums = pairs.count(
        Binning(np.array([0.999e-4, 1.001e-4, 2e-4, 2.1e-4])), Points(xyz, np.ones(3)), None, 1
    )
    assert_array_equal(sums[1], [1, 0, 1])


def test_half_the_period_is_the_limit():
    with pytest.raises(ValueError, match="half the period"):
        pairs.count(Binning(LINEAR * 1.1, period=BOX), Points(np.eye(3), np.ones(3)), None, 1)
