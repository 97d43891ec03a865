"""Run by test_bitweights.py under mpiexec. Every rank checks its own result."""

import numpy as np
import pytest
import treecorr
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal

from treecorr_pp.bitweights import PIPCatalog, PIPNNCorrelation, assign_fibers

xyz = np.random.default_rng(0).random((3, 2000))
parent = treecorr.Catalog(**dict(zip("xyz", xyz)))
runs = assign_fibers(parent, 0.015, 17, period=1, rng=0)
seen = runs[:, 0] & runs[:, 1:].any(axis=1)
positions = dict(zip("xyz", xyz[:, seen]))
cat = PIPCatalog(**positions, bits=runs[seen, 1:], noffset=0, patch_centers=xyz.T[:5])
config = {"min_sep": 0.02, "max_sep": 0.2, "nbins": 3, "nmu": 4, "metric": "Periodic", "period": 1}
config |= {"parent": parent, "angular_bins": (0.02, 0.2, 3), "num_threads": 1}

alone, shared = PIPNNCorrelation(config), PIPNNCorrelation(config)
for corr, comm in ((alone, None), (shared, MPI.COMM_WORLD)):
    with pytest.warns(UserWarning, match="share no bit"), pytest.warns(UserWarning, match="never observed"):
        corr.process(cat, comm=comm)
assert_allclose(shared.weight, alone.weight)
assert_allclose(shared.tot, alone.tot)
assert_array_equal(shared.zero_probability, alone.zero_probability)
assert_array_equal(shared.uninformative, alone.uninformative)
