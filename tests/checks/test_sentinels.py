"""A number that marks a failed measurement never passes for a measurement."""

import numpy as np
import pytest
import treecorr
from direct import BINS, Sample

import treecorr_pp as tpp
from treecorr_pp.bitweights import PIPCatalog

S = Sample(1)
X, Y, G = np.random.default_rng(0).random((3, 500))
MARKED = np.r_[[-9999.0] * 5, G[5:] - 0.5]


@pytest.mark.parametrize("cls", [treecorr.Catalog, tpp.PPCatalog])
def test_marks_in_shears_are_refused_unless_they_have_no_weight(cls):
    sources = {"x": X, "y": Y, "g1": MARKED, "g2": MARKED}
    with pytest.raises(ValueError, match="g1 is -9999"):
        tpp.PPNGCorrelation(BINS).process(S.catalog(), cls(**sources))
    with pytest.raises(ValueError, match="source bin 0"):
        tpp.data_vector([S.catalog()], [cls(**sources)], S.randoms(), BINS, npatch=4)
    found, wanted = tpp.PPNGCorrelation(BINS), tpp.PPNGCorrelation(BINS)
    found.process(S.catalog(), cls(**sources, w=1.0 * (MARKED > -1), keep_zero_weight=True))
    wanted.process(S.catalog(), cls(**{name: values[5:] for name, values in sources.items()}))
    np.testing.assert_allclose(found.weight, wanted.weight)


def test_marks_in_a_scalar_are_named():
    with pytest.warns(tpp.InputWarning, match="k is -9999"):
        tpp.PPNKCorrelation(BINS).process(S.catalog(), treecorr.Catalog(x=X, y=Y, k=MARKED))


def test_a_weight_that_holds_the_completeness_is_named():
    bits = np.random.default_rng(1).random((500, 128)) < 0.3 + 0.7 * G[:, None]
    assert PIPCatalog(x=X, y=Y, bits=bits, w=1 + X).ntot == 500
    with pytest.warns(tpp.WeightsWarning, match="WEIGHT_COMP"):
        PIPCatalog(x=X, y=Y, bits=bits, w=(1 + X / 5) * 129 / (1 + bits.sum(axis=1)))


def test_a_bad_cell_under_an_expression_is_located(tmp_path):
    (tmp_path / "cat.csv").write_text("x,y,z\n1,1,0.5\n2,2,#DIV/0!\n3,3,0.7\n")
    with pytest.raises(ValueError, match="line 3.*#DIV/0!"):
        tpp.PPCatalog(tmp_path / "cat.csv", x_col="x", y_col="y", w_eval="z > 0.6").load()
