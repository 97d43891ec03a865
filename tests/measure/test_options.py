import inspect

import pytest

import treecorr_pp as tpp
from treecorr_pp._bridge import CORRELATION_KEYS
from treecorr_pp._measure.options import DEFAULTS, CountOptions


@pytest.mark.parametrize("name", ["wtheta", "tomography", "data_vector", "plan"])
def test_help_shows_every_option_with_its_default(name):
    function = getattr(tpp, name)
    parameters = inspect.signature(function).parameters
    for option, default in DEFAULTS.items():
        assert parameters[option].default == default
        assert option in function.__doc__


def test_the_typed_options_are_those_that_are_accepted():
    counts = set(CountOptions.__annotations__)
    assert set(tpp.Options.__annotations__) == counts | set(DEFAULTS)
    assert counts <= {*CORRELATION_KEYS, *tpp.bitweights.PIPNNCorrelation.own_keys}
    assert CORRELATION_KEYS - counts == {"m2_uform"}  # It is for aperture masses.
