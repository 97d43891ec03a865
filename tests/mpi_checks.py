"""Run by test_cli.py under mpiexec. Every rank checks its own result."""

import numpy as np
import pytest
import treecorr
from direct import BINS, Sample, counted, grid, measured
from direct_fields import Sources
from mpi4py import MPI
from numpy.testing import assert_allclose
from skies import SKY, disc

import treecorr_pp as tpp
from treecorr_pp._counting.trees import TreeCounter

comm = MPI.COMM_WORLD
treecorr.set_max_omp_threads(1)
s = Sample(1, weighted=True)
s.truth = s.labels(np.flatnonzero(s.xy.max(axis=1) < 0.3))  # one labeled patch, and four ranks
for centers, method in (
    (grid(3), "global"),
    (grid(3), "local"),
    (grid(3)[:2].copy(), "global"),
    (None, "global"),
):
    for data in (s.catalog, s.oracle):
        cat, rand = data(patch_centers=centers), s.randoms(patch_centers=centers)
        ours, serial = (
            measured(cat, rand, comm=comm, patch_method=method),
            measured(cat, rand, patch_method=method),
        )
        assert_allclose([ours.xi, ours.varxi, ours.meanr], [serial.xi, serial.varxi, serial.meanr])
        if centers is not None:
            options = {"method": "jackknife", "cross_patch_weight": "match"}
            assert_allclose(ours.estimate_cov(comm=comm, **options), serial.estimate_cov(**options))

for lenses in (s.catalog, s.oracle):
    cats = lenses(patch_centers=grid(3)), s.randoms(patch_centers=grid(3))
    sources, found = Sources().catalog(patch_centers=grid(3)), []
    for each in (comm, None):
        ng, rg = (counted(cat, sources, cls=tpp.PPNGCorrelation, comm=each) for cat in cats)
        xi = ng.calculateXi(rg=rg)[0]
        found.append([xi, *ng.estimate_cov("jackknife", comm=each, cross_patch_weight="match")])
    assert_allclose(*found)

s.truth = s.labels(range(150))
cat, rand = s.catalog(patch_centers=grid(3)), s.randoms(patch_centers=grid(3))
blend = BINS | {"correction": "blend"}
ours, serial = (measured(cat, rand, config=blend, comm=each) for each in (comm, None))
assert_allclose([ours.xi, *ours.label_cov()], [serial.xi, *serial.label_cov()])

# Only rank 0 has the whole of a count by TreeCorr's own class.
sources = Sources().catalog(patch_centers=grid(3))
ng, rg = counted(cat, sources, cls=tpp.PPNGCorrelation), counted(rand, sources, cls=tpp.PPNGCorrelation)
ng.calculateXi(rg=rg)
wanted = serial.estimate_cov(**options), ng.estimate_cov(**options)
rr = counted(rand, cls=treecorr.NNCorrelation, comm=comm)
rg = counted(rand, sources, cls=treecorr.NGCorrelation, comm=comm)
if comm.rank == 0:
    ours.calculateXi(rr=rr, dr=counted(cat, rand, config=blend))
ng.calculateXi(rg=rg if comm.rank == 0 else None)
for corr, cov in zip((ours, ng), wanted):
    assert_allclose(corr.estimate_cov(comm=comm, **options), cov, rtol=1e-4)
assert_allclose(tpp.wtheta(cat, rand, blend, rr=rr, comm=comm).xi, serial.xi, atol=1e-6)

sky = tpp.simulate.on_footprint(disc(2), 600, labeled=0.5, rng=1).catalog()
on_mask = [tpp.wtheta(sky, disc(2), SKY, npatch=5, mask_counts="exact", comm=each) for each in (comm, None)]
assert_allclose(*([result.xi, *result.cov] for result in on_mask), rtol=1e-6)

with pytest.raises(ValueError, match="ranks have different patches"):
    counted(s.catalog(patch_centers=grid(2) + 0.01 * comm.rank), comm=comm)


class WithoutPlainPickles(MPI.Intracomm):
    """Plain MPI fails on a pickle of 2 GB, so none may go this way."""

    gather = bcast = send = recv = None


guarded = WithoutPlainPickles(comm)
assert_allclose(tpp.wtheta(cat, rand, blend, comm=guarded).xi, serial.xi, atol=1e-6)
assert_allclose(
    counted(rand, sources, cls=tpp.PPNGCorrelation, comm=guarded).xi,
    counted(rand, sources, cls=tpp.PPNGCorrelation).xi,
)
assert_allclose(counted(rand, comm=guarded, patch_method="local").weight, 2 * counted(rand).weight)


def broken(*args):
    raise OSError("the disk is gone")


if comm.rank == 2:
    TreeCounter.count = broken
with pytest.raises(OSError, match="the disk is gone"):
    counted(s.catalog(patch_centers=grid(3)), config=BINS, comm=comm)
print("passed")
