"""The pair count with bit weights."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.polynomial import Legendre

from .._core import checks
from .._core.correlation import PPNNCorrelation
from .._counting import bridge, loop
from .._counting.binning import Binning
from .._counting.parallel import on_root
from .._counting.terms import PLAIN, WEIGHTED, plain_terms
from .._counting.weights import weights_of
from .._typing import Array, PathLike
from ._angular import AngularWeights, Counting, check_weighting
from ._catalog import share_runs
from ._counter import BitCounter
from ._gaps import blind_bins
from ._upweighting import Upweighting

_AXES = {("mu", "distance"), ("pi", "distance"), ("pi", "perpendicular")}


def _second_axis(options: Mapping[str, Any]) -> dict[str, Any]:
    axis = {key: options[key] for key in ("nmu", "npi", "pi_max") if key in options}
    if axis.keys() not in (set(), {"nmu"}, {"npi", "pi_max"}):
        raise ValueError("Give nmu for (s, mu) bins, or both pi_max and npi for (r_p, pi) bins.")
    for key, value in axis.items():
        whole = key != "pi_max"
        if not 0 < float(value) < np.inf or (whole and float(value) % 1):
            raise ValueError(f"{key} must be a positive {'whole ' * whole}number, not {value}.")
        axis[key] = int(float(value)) if whole else float(value)
    return axis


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
        Bin in (s, μ), with this many bins of 0 ≤ |μ| ≤ 1. The arrays get the shape ``(nbins, nmu)``.
    pi_max, npi : float and int, optional
        Bin in (r_p, π), with `npi` bins of 0 ≤ |π| < `pi_max`.
    angular_weights : AngularWeights or path, optional
        Angular upweighting from a table.
    parent : treecorr.Catalog or path, optional
        Angular upweighting from the catalog of all targets, in the logarithmic bins of
        ``angular_bins=(low, high, number)``. docs/bitweights.md lists the keys for its file.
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

    _KEYS = (*PPNNCorrelation._KEYS, "weighting", "nmu", "pi_max", "npi", *Upweighting.KEYS)

    def __init__(self, config: Mapping[str, Any] | None = None, **kwargs: Any) -> None:
        mine = {key: kwargs.pop(key, None) for key in self._KEYS[1:]}
        options = {k: v for part in (config or {}, mine) for k, v in part.items() if v is not None}
        self.weighting = check_weighting(options.get("weighting", "pip"))
        self._axis = _second_axis(options)
        super().__init__(config, **kwargs)
        self._upweighting = Upweighting.of(options)
        if self._axis:
            if self.bin_type == "TwoD":
                raise ValueError("A second axis needs Log or Linear bins.")
            size = self._axis.get("nmu") or self._axis["npi"]
            loop.check_bin_limit({"nbins": self.nbins * size})
            self._add_axis(size)

    @property
    def _settings(self) -> dict[str, Any]:
        return super()._settings | {"weighting": self.weighting} | self._axis | self._upweighting.settings

    @property
    def _second_axis(self) -> dict[str, Any]:
        return {"nmu": 0, "npi": 0, "pi_max": 0.0} | self._axis

    def __repr__(self) -> str:
        settings = self._settings | ({"angular_weights": "..."} if self._upweighting.source else {})
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in settings.items())})"

    def _binning(self, engine: bridge.Engine) -> Binning:
        binning = engine.binning()
        if not self._axis:
            return binning
        second = "mu" if "nmu" in self._axis else "pi"
        if self.coords != "3d" or (second, binning.separation) not in _AXES:
            raise ValueError(
                "A second axis needs 3D positions, and the metric Euclidean or Periodic; or for pi, Rperp."
            )
        separation = "distance" if second == "mu" else "perpendicular"
        size, top = self.weight.shape[1], self._axis.get("pi_max", 1.0)
        return replace(binning, separation=separation, second=second, nsecond=size, top=top)

    def _counter(self, engine: bridge.Engine, job: loop.Job) -> BitCounter:
        sources, comm, _ = job
        joint = self.weighting == "pip" and share_runs(job)
        found = on_root(
            comm, lambda: [(x.kind, x.bits is not None) for x in (weights_of(s.cats[0]) for s in sources)]
        )
        kinds, upweighting = [kind for kind, _ in found], self._upweighting
        if set(kinds) - {PLAIN, WEIGHTED}:
            if self._axis or upweighting.source:
                raise ValueError("A second axis and angular weights do not apply to a PPCatalog with labels.")
            if WEIGHTED in kinds and all(bits for _, bits in found) and self.weighting == "pip":
                raise ValueError(
                    "bits cannot be paired with label_bits. For independent assignments, use weighting='iip'."
                )
        upweighted = WEIGHTED in kinds and upweighting.source is not None
        visit, notes, threads = joint or upweighted or self._axis, {}, engine.threads
        try:
            binning = self._binning(engine)
        except ValueError:
            if visit:
                raise
            return BitCounter(engine, self.normalization, None, False, {})  # bins that only TreeCorr has
        if set(kinds) == {WEIGHTED}:
            notes["blind"] = blind_bins(binning, job, self.coords, threads)
        if upweighted:
            if upweighting.parent is not None and self._corrected:
                raise ValueError("parent needs all the data in one call. Use AngularWeights.from_parent.")
            count = {(PLAIN, WEIGHTED): "rd", (WEIGHTED, PLAIN): "dr"}.get((kinds[0], kinds[-1]), "dd")
            how = Counting(joint, self.normalization, threads)
            table = on_root(comm, lambda: upweighting.table_for(count, sources, binning, how))
            self._upweighting = replace(upweighting, table=table)
            binning = replace(binning, angular=table._table(count, binning.parallel))
        return BitCounter(engine, self.normalization, binning if visit else None, joint, notes)

    def _note(self, name: str) -> Array:
        return bridge.terms_of(self).notes.get(name, np.zeros(self.weight.size)).reshape(self.weight.shape)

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
        return np.linspace(0, self._axis.get("pi_max", 1), self.weight.shape[1] + 1) if self._axis else None

    def _check_like(self, other: Any, what: str) -> None:
        """Refuse a count with other bins, or one of data with other angular weights."""
        if self._axis or getattr(other, "_axis", None):
            checks.check_same_bins(self, other, what)
        theirs = getattr(other, "_upweighting", Upweighting())
        if getattr(other, "_corrected", False) and theirs.source != self._upweighting.source:
            raise ValueError(
                f"{what} have different angular weights, which biases the result. Count both with "
                "PIPNNCorrelation and the same angular_weights or parent."
            )

    def __iadd__(self, other: Any) -> "PIPNNCorrelation":
        self._check_addable(other)
        self._check_like(other, "The counts to be added")
        if getattr(other, "weighting", self.weighting) != self.weighting:
            raise ValueError("The counts to be added have different weighting.")
        super().__iadd__(other)
        return self

    def _check_partners(self, partners: Mapping[str, Any]) -> None:
        for name, count in partners.items():
            self._check_like(count, f"DD and {name.upper()}")
        if self._upweighting.source and not self._corrected:
            raise ValueError("Angular weights apply only to a PIPCatalog with bits, and DD has none.")
        self._upweighting.check_sides(self, partners.get("dr"), partners.get("rd"))
        super()._check_partners(partners)

    def _main_table(self, rr: Any, dr: Any, rd: Any) -> tuple[dict[str, Array], dict[str, Any]]:
        table, params = super()._main_table(rr, dr, rd)
        if (edges := self.second_edges) is not None:
            table["mu_nom" if "nmu" in self._axis else "pi_nom"] = np.tile(
                edges[1:] - edges[1] / 2, self.nbins
            )
        if self._corrected:
            table |= {
                name: 1.0 * getattr(self, name).ravel() for name in ("uninformative", "zero_probability")
            }
        return table, params

    def read(self, file_name: PathLike, *, file_type: str | None = None) -> None:
        """Take the counts from a file, which must have this binning, and the weighting they were made with."""
        saved: Any = self.from_file(file_name, file_type=file_type)
        super().read(file_name, file_type=file_type)
        self.weighting, self._upweighting = saved.weighting, saved._upweighting

    def box_rr(self) -> "PIPNNCorrelation":
        """The exact RR of a periodic box in these bins, for ``calculateXi(rr=dd.box_rr())``."""
        if self.metric != "Periodic" or bridge.terms_of(self).patched:
            raise ValueError(
                "box_rr needs a count with metric='Periodic'. With patches, count randoms instead."
            )
        low, high, ndim = self.left_edges, self.right_edges, 3 if self.coords == "3d" else 2
        periods = [self.xperiod, self.yperiod, self.zperiod][:ndim]
        if high.max() > min(periods) / 2 * (1 + 1e-12):
            raise ValueError("box_rr needs a max_sep of at most half the period.")
        volume = np.pi * (high**2 - low**2) * 2 * self._axis.get("pi_max", 0.5)
        if ndim == 3 and "npi" not in self._axis:
            volume = 4 * np.pi / 3 * (high**3 - low**3)
        tot = 2.0**100  # so many randoms add no shot noise
        weight = volume.ravel() * (tot / np.prod(periods) * self.nbins / volume.size)
        sums = weight * np.array([weight**0, weight**0, self.rnom.ravel(), self.logr.ravel()])
        terms = plain_terms(np.ones((1, 1), bool), np.full((1, 1), tot), {(0, 0): sums}, weight.size)
        rr: Any = self._with_terms(replace(terms, normalization=self.normalization))
        return rr

    def _measured(self, key: str, method: str) -> Array:
        if key not in self._axis:
            raise ValueError(f"{method} needs a correlation with {key}.")
        if not self._partners:
            raise RuntimeError(f"You need to call calculateXi before calling {method}.")
        empty = self._partners["rr"].weight == 0
        return np.where(empty, np.nan, self.xi)

    def mu_max(self, min_rp: float) -> Array:
        """For each bin of s, the edge in μ at which `multipoles` stops. Truncate a model at the same."""
        if "nmu" not in self._axis or not min_rp >= 0:
            raise ValueError("Truncation needs a correlation with nmu, and a min_rp of 0 or more.")
        sine = np.minimum(min_rp / np.maximum(self.left_edges[:, 0], 1e-100), 1)
        return np.floor(np.sqrt(1 - sine**2) * self._axis["nmu"] + 1e-9) / self._axis["nmu"]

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
        xi, top = self._measured("nmu", "multipoles"), self.mu_max(min_rp)[:, None]
        if np.ndim(ells) != 1 or any(ell < 0 or ell % 2 for ell in ells):
            raise ValueError(f"ells must be a list of even numbers, since bins are of |mu|; not {ells}.")
        edges: Any = self.second_edges
        xi = np.where(edges[1:] <= top + 1e-12, xi, np.where(top > 0, 0, np.nan))
        return np.array(
            [(2 * ell + 1) * xi @ np.diff(Legendre.basis(int(ell)).integ()(edges)) for ell in ells]
        )

    def wp(self) -> Array:
        r""":math:`w_p(r_p) = 2\int_0^{\pi_{max}} \xi\,d\pi`; NaN where a bin has no random pair."""
        return 2 * self._measured("npi", "wp").mean(axis=1) * self._axis["pi_max"]
