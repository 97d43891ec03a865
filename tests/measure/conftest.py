import pytest
from skies import disc

import treecorr_pp as tpp


@pytest.fixture(scope="module")
def mock():
    return tpp.simulate.on_footprint(disc(4), 3000, labeled=0.3, rng=1)
