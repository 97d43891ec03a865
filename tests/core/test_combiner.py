import numpy as np
import pytest
from numpy.testing import assert_allclose

from treecorr_pp._core.estimation.estimator import Estimator

COUNTS = {"dd": np.array([9.0]), "dr": np.array([5.0]), "rd": np.array([3.0]), "rr": np.array([2.0])}


@pytest.mark.parametrize(
    ("name", "given", "xi"),
    [
        (None, "dd dr rr", (9 - 2 * 5 + 2) / 2),
        (None, "dd rd rr", (9 - 2 * 3 + 2) / 2),
        (None, "dd dr rd rr", (9 - 5 - 3 + 2) / 2),
        (None, "dd rr", 9 / 2 - 1),
        ("hewett", "dd dr rr", (9 - 5) / 2),
        ("davis-peebles", "dd dr rd", 9 / 4 - 1),
    ],
)
def test_each_estimator_is_its_formula(name, given, xi):
    assert_allclose(Estimator.of(given.split(), name).xi(COUNTS), xi)


def test_a_count_that_an_estimator_would_ignore_is_refused():
    with pytest.raises(TypeError, match="natural estimator takes rr"):
        Estimator.of(["dd", "dr", "rr"], "natural")
