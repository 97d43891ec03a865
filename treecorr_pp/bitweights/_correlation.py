"""The pair count with bit weights."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import treecorr
from numpy.polynomial import Legendre

from .. import _bridge
from .._checks import counts as checks
from .._checks.counts import check_correction, require_full_correction
from .._core.counts.terms import Terms
from .._core.sampling.chance_designs import FiberBits
from .._core.sampling.designs import PLAIN, WEIGHTED
from .._correlation.nn import PPNNCorrelation, with_terms
from .._correlation.state import is_corrected, terms_of
from .._counting.counter import Counter
from .._counting.job import Job
from .._counting.parallel import on_root
from .._limits import check_bin_limit
from .._pickles import picklable
from .._storage import migrations
from .._typing import Array, Config, PathLike, Record
from ._angular import AngularWeights, check_weighting, factors_of, refuse_weighting_without_bits
from ._axis import SecondAxis, binning_of
from ._counter import IndividualCounter, PairCounter
from ._design import share_runs
from ._gaps import blind_bins
from ._parent import Counting, undoes_weights
from ._upweighting import KEYS, Upweighting

_OWN_KEYS = ("weighting", "nmu", "pi_max", "npi", *KEYS)


@picklable
class PIPNNCorrelation(PPNNCorrelation):
    r"""A ``treecorr.NNCorrelation`` that weights the pairs of a `PIPCatalog` by their inverse probability.

    Use it with one config for DD, DR and RR. Every option below is also a config key.

    Parameters
    ----------
    config : dict, optional
        Options for the correlation. Unrelated keys are skipped.
    weighting : {"pip", "iip"}
        A pair's probability comes from the bits that its objects share (the default), or is the product of
        theirs. That is right only if they were assigned independently.
    nmu : int, optional
        Bin in (s, μ), with this many bins of ``0 ≤ |μ| ≤ 1``. The arrays get the shape ``(nbins, nmu)``.
    pi_max, npi : float and int, optional
        Bin in (r_p, π), with `npi` bins of ``0 ≤ |π| < pi_max``.
    angular_weights : AngularWeights or path, optional
        Angular upweighting from a table.
    parent : treecorr.Catalog or path, optional
        Angular upweighting from the catalog of all targets, in the logarithmic bins of
        ``angular_bins=(low, high, number)``. A file is read with the keys ``parent_ra_col``, ``parent_dec_col``,
        ``parent_ra_units``, ``parent_dec_units``, ``parent_x_col`` to ``parent_z_col``, ``parent_w_col`` and
        ``parent_ext``.
    **kwargs
        The options of `PPNNCorrelation`.

    Notes
    -----
    With c the number of bits set in both objects, or in the one,

    .. math:: DD = \sum w_i w_j / p_{ij}, \quad DR = \sum w_i w_r / p_i, \quad
              p = (\mathrm{noffset} + c) / \mathrm{nrealizations}.

    ``tot`` is :math:`\frac12 \sum_{i \ne j} w_i w_j / (p_i p_j)`, plus :math:`\frac12 \sum w_i^2 / p_i`
    unless ``normalization="distinct"``. ``npairs`` is the number of observed pairs.
    """

    own_keys = (*PPNNCorrelation.own_keys, *_OWN_KEYS)
    weighting = "pip"
    _axis: SecondAxis | None = None
    _upweighting = Upweighting()

    def __init__(self, config: Config | None = None, **kwargs: Any) -> None:
        own = {key: kwargs.pop(key, None) for key in _OWN_KEYS}
        options = {
            key: value for part in (config or {}, own) for key, value in part.items() if value is not None
        }
        self.weighting, self._axis = check_weighting(options.get("weighting", "pip")), SecondAxis.of(options)
        super().__init__(config, **kwargs)
        self._upweighting = Upweighting.of(options)
        if self._axis:
            if self.bin_type == "TwoD":
                raise ValueError("A second axis needs Log or Linear bins.")
            check_bin_limit({"nbins": self.nbins * self._axis.size})
            self._add_axis(self._axis.size)

    def _settings(self) -> Record:
        axis = self._axis.settings if self._axis else {}
        return super()._settings() | {"weighting": self.weighting} | axis | self._upweighting.settings

    def __repr__(self) -> str:
        settings = self._settings() | ({"angular_weights": "..."} if self._upweighting.source else {})
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in settings.items())})"

    def __getstate__(self) -> Record:
        return super().__getstate__() | {"parent": self._upweighting.parent_state}

    def __setstate__(self, state: Record) -> None:
        if "record" not in state:  # from release 0.1
            upweighting = state.pop("_upweighting")
            state = migrations.pickled_state(
                state, weighting=state["weighting"], **state["_axis"], **upweighting.settings
            )
            state["parent"] = upweighting.parent_state
        super().__setstate__(state)
        self._upweighting = self._upweighting.with_parent(state["parent"])

    def _check_labels(self, job: Job) -> None:
        """Refuse what cannot be done with a catalog that has labels."""
        designs = [summaries[0].design for summaries in job.summaries]
        if all(design.kind in (PLAIN, WEIGHTED) for design in designs):
            return
        check_correction(self.correction, [design.kind for design in designs], is_symmetric=True)
        require_full_correction(self.correction, "PIPNNCorrelation")
        if self._axis or self._upweighting.source:
            raise ValueError("A second axis and angular weights do not apply to a PPCatalog with labels.")
        has_bits = any(design.kind == WEIGHTED for design in designs)
        if has_bits and any(isinstance(design, FiberBits) for design in designs) and self.weighting == "pip":
            raise ValueError(
                "bits cannot be paired with label_bits. For independent assignments, use weighting='iip'."
            )

    def _counter(self, engine: _bridge.Engine, job: Job) -> Counter:
        by_bits = self.weighting == "pip" and share_runs(job)
        self._check_labels(job)
        first, second = (job.summaries[side][0].design.kind for side in (0, -1))
        upweighting = self._upweighting
        is_upweighted = WEIGHTED in (first, second) and upweighting.source is not None
        must_visit = by_bits or is_upweighted or self._axis is not None
        try:
            binning = binning_of(engine, self._axis)
        except ValueError:
            if must_visit:
                raise
            return IndividualCounter(engine)  # bins that only TreeCorr has
        if is_upweighted:
            if upweighting.parent is not None and is_corrected(self):
                raise ValueError("parent needs all the data in one call. Use AngularWeights.from_parent.")
            count = "rd" if first == PLAIN else "dr" if second == PLAIN else "dd"
            how = Counting(by_bits, self.normalization, engine.threads)
            table = on_root(job.comm, lambda: upweighting.table_for(count, job.sides, binning, how))
            self._upweighting = replace(upweighting, table=table)
            binning = replace(binning, angular=factors_of(table, count, binning.parallel))
        counter = PairCounter(engine, binning, by_bits) if must_visit else IndividualCounter(engine)
        if first == second == WEIGHTED:
            counter.notes["blind"] = blind_bins(binning, job, self.coords, engine.threads)
            parent = upweighting.parent
            if parent is not None and on_root(
                job.comm, lambda: undoes_weights(job.sides[0].cats, parent, binning.parallel)
            ):
                counter.notes["reweighted"] = np.ones(binning.size)
        return counter

    def _note(self, name: str) -> Array:
        return terms_of(self).notes.get(name, np.zeros(self.weight.size)).reshape(self.weight.shape)

    @property
    def zero_probability(self) -> Array:
        """For each bin, the number of observed pairs that were left out because they share no bit."""
        return self._note("dropped").astype(int)

    @property
    def uninformative(self) -> Array:
        """Marks the bins that reach into a collision radius, inside which no pair was observed."""
        return self._note("blind") > 0

    @property
    def angular_weights(self) -> AngularWeights | None:
        """The table of angular weights, as given or as made from the parent."""
        return self._upweighting.table

    @property
    def second_edges(self) -> Array | None:
        """The edges of the bins in μ or π."""
        return self._axis.edges if self._axis else None

    def _check_like(self, other: treecorr.NNCorrelation, what: str) -> None:
        """Refuse a count with other bins, or one of data with other angular weights."""
        if self._axis or any(checks.second_axis_of(other).values()):
            checks.check_same_bins(self, other, what)
        source = other._upweighting.source if isinstance(other, PIPNNCorrelation) else None
        if is_corrected(other) and source != self._upweighting.source:
            raise ValueError(
                f"{what} have different angular weights, which biases the result. Count both with "
                "PIPNNCorrelation and the same angular_weights or parent."
            )

    def __iadd__(self, other: treecorr.NNCorrelation) -> Self:
        self._check_addable(other)
        self._check_like(other, "The counts to be added")
        if isinstance(other, PIPNNCorrelation) and other.weighting != self.weighting:
            raise ValueError("The counts to be added have different weighting.")
        super().__iadd__(other)
        return self

    def _check_partners(self, partners: Mapping[str, treecorr.NNCorrelation]) -> None:
        for name, count in partners.items():
            self._check_like(count, f"DD and {name.upper()}")
        if self._upweighting.source and not is_corrected(self):
            raise ValueError("Angular weights apply only to a PIPCatalog with bits, and DD has none.")
        if all(side.kind != WEIGHTED for side in terms_of(self).sides):
            refuse_weighting_without_bits(self.weighting)
        self._upweighting.check_sides(self, partners)
        super()._check_partners(partners)

    def _main_table(
        self,
        rr: treecorr.NNCorrelation | None = None,
        dr: treecorr.NNCorrelation | None = None,
        rd: treecorr.NNCorrelation | None = None,
    ) -> tuple[dict[str, Array], Record]:
        table, params = super()._main_table(rr, dr, rd)
        if self._axis:
            edges = self._axis.edges
            table[f"{self._axis.name}_nom"] = np.tile(edges[1:] - edges[1] / 2, self.nbins)
        if is_corrected(self):
            table |= {
                name: getattr(self, name).ravel().astype(float)
                for name in ("uninformative", "zero_probability")
            }
        return table, params

    def read(self, file_name: PathLike, *, file_type: str | None = None) -> None:
        """Take the counts from a file, which must have this binning, and the weighting they were made with.

        Parameters
        ----------
        file_name, file_type
            As in TreeCorr.
        """
        saved = self.from_file(file_name, file_type=file_type)
        super().read(file_name, file_type=file_type)
        self.weighting, self._upweighting = saved.weighting, saved._upweighting

    def box_rr(self) -> "PIPNNCorrelation":
        """The exact RR of a periodic box in these bins, for ``calculateXi(rr=dd.box_rr())``."""
        if self.metric != "Periodic" or terms_of(self).patched:
            raise ValueError(
                "box_rr needs a count with metric='Periodic'. With patches, count randoms instead."
            )
        low, high, ndim = self.left_edges, self.right_edges, 3 if self.coords == "3d" else 2
        periods = [self.xperiod, self.yperiod, self.zperiod][:ndim]
        if high.max() > min(periods) / 2 * (1 + 1e-12):
            raise ValueError("box_rr needs a max_sep of at most half the period.")
        if self._axis and self._axis.name == "pi":
            volume = np.pi * (high**2 - low**2) * 2 * self._axis.top
        else:
            volume = 4 * np.pi / 3 * (high**3 - low**3) if ndim == 3 else np.pi * (high**2 - low**2)
        tot = 2.0**100  # so many randoms add no shot noise
        weight = volume.ravel() * (tot / np.prod(periods) * self.nbins / volume.size)
        sums = np.array([weight, weight, weight * self.rnom.ravel(), weight * self.logr.ravel()])
        terms = Terms.plain(np.ones((1, 1), bool), np.full((1, 1), tot), {(0, 0): sums}, weight.size)
        return with_terms(self, replace(terms, normalization=self.normalization))

    def _measured(self, name: str, method: str) -> tuple[Array, SecondAxis]:
        """ξ, which is NaN where there is no random pair, and its axis, which must have this `name`."""
        if self._axis is None or self._axis.name != name:
            raise ValueError(f"{method} needs a correlation with n{name}.")
        partners = _bridge.partners_of(self)
        if not partners:
            raise RuntimeError(f"You need to call calculateXi before calling {method}.")
        return np.where(partners["rr"].weight == 0, np.nan, self.xi), self._axis

    def mu_max(self, min_rp: float) -> Array:
        """For each bin of s, the edge in μ at which `multipoles` stops. Truncate a model at the same.

        Parameters
        ----------
        min_rp : float
            As for `multipoles`.
        """
        if self._axis is None or self._axis.name != "mu" or not min_rp >= 0:
            raise ValueError("Truncation needs a correlation with nmu, and a min_rp of 0 or more.")
        sine = np.minimum(min_rp / np.maximum(self.left_edges[:, 0], 1e-100), 1)
        return np.floor(np.sqrt(1 - sine**2) * self._axis.size + 1e-9) / self._axis.size

    def multipoles(self, ells: Sequence[int] = (0, 2, 4), *, min_rp: float = 0.0) -> Array:
        r"""The Legendre multipoles of ξ(s, μ), with shape ``(len(ells), nbins)``.

        Parameters
        ----------
        ells : sequence of even int
        min_rp : float
            Truncate: leave out every bin that holds separations across the line of sight below this.

        Notes
        -----
        :math:`\xi_\ell = (2\ell + 1) \int_0^{\mu_{max}} \xi L_\ell\,d\mu`, with :math:`L_\ell` integrated
        exactly over each bin. It is NaN if no bin is left, or if one that is needed has no random pair.
        For its covariance, use ``estimate_cov(method, func=lambda c: c.multipoles().ravel())``.
        """
        xi, axis = self._measured("mu", "multipoles")
        edges, top = axis.edges, self.mu_max(min_rp)[:, None]
        if np.ndim(ells) != 1 or any(ell < 0 or ell % 2 for ell in ells):
            raise ValueError(f"ells must be a list of even numbers, since bins are of |mu|; not {ells}.")
        xi = np.where(edges[1:] <= top + 1e-12, xi, np.where(top > 0, 0, np.nan))
        return np.array(
            [(2 * ell + 1) * xi @ np.diff(Legendre.basis(int(ell)).integ()(edges)) for ell in ells]
        )

    def wp(self) -> Array:
        r""":math:`w_p(r_p) = 2\int_0^{\pi_{max}} \xi\,d\pi`; NaN where a bin has no random pair."""
        xi, axis = self._measured("pi", "wp")
        return 2 * xi.mean(axis=1) * axis.top
