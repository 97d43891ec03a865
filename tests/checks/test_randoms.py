import pytest
from direct import BINS, Sample, counted

import treecorr_pp as tpp
from treecorr_pp._checks import randoms


def test_every_rr_is_judged_unless_it_is_of_the_same_randoms(monkeypatch):
    s, parts, select = Sample(11, nrand=3000), [], randoms.selection
    monkeypatch.setattr(randoms, "selection", lambda *args: parts.append(args) or select(*args))
    rr, small = counted(s.randoms()), s.randoms(x=s.rand[:, 0] / 2)
    for _ in range(2):
        tpp.wtheta(s.catalog(), s.randoms(), BINS, rr=rr)
    assert not parts
    with pytest.raises(ValueError, match="another area"):
        tpp.wtheta(s.catalog(), s.randoms(), BINS, rr=counted(small))
    assert len(parts) == 16
    with pytest.raises(ValueError, match="another area"):
        tpp.wtheta(s.catalog(), small, BINS, rr=rr)
