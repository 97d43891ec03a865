import pytest
from skies import disc

import treecorr_pp as tpp


@pytest.fixture(scope="module")
def mock():
    return tpp.simulate.on_footprint(disc(4), 3000, labeled=0.3, rng=1)


@pytest.fixture
def processed(monkeypatch):
    """The number of catalogs in each count that is made."""
    calls, process = [], tpp.PPNNCorrelation.process
    monkeypatch.setattr(
        tpp.PPNNCorrelation, "process", lambda *a, **k: (calls.append(a[1:]), process(*a, **k))
    )
    return calls
