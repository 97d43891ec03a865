"""The objects of a campaign: their scores and rows, their bins, and their counts with randoms."""

import hashlib
from functools import cached_property

import numpy as np
import treecorr
from numpy.typing import ArrayLike

from .. import _bridge
from .._bridge import Engine
from .._catalog.base import design_of, input_rows, sample_of, standard_columns
from .._catalog.catalog import default_nrandoms, draw_randoms
from .._core.sampling.designs import LabelDesign
from .._correlation.nn import PPNNCorrelation
from .._counting.binning import Binning
from .._footprint import Footprint
from .._limits import check_memory
from .._pickles import Picklable
from .._reading.column import as_numbers
from .._typing import Array, Config
from ._neighbors import Neighbors


def _rows_of(catalog: treecorr.Catalog, scores: Array) -> Array:
    """For each object of the catalog, its place in `scores`."""
    if scores.shape == (catalog.ntot,):
        return np.arange(catalog.ntot)
    rows, nrows = input_rows(catalog)
    if scores.shape == (nrows,):
        return rows
    raise ValueError(
        f"scores has shape {scores.shape}, but the catalog has {catalog.ntot} objects. TreeCorr drops rows with "
        "zero weight, a flag or NaN: build a PPCatalog, which remembers its rows, or pass keep_zero_weight=True."
    )


class Sample(Picklable, pickled_as="active.Sample"):
    """The objects that have weight and lie in any footprint. `Campaign` describes the arguments."""

    def __init__(
        self,
        catalog: treecorr.Catalog,
        scores: ArrayLike,
        config: Config,
        randoms: treecorr.Catalog | Footprint | None,
        nrandoms: int | None,
    ) -> None:
        if not isinstance(catalog, _bridge.Catalog):
            raise TypeError(f"catalog must be a treecorr.Catalog, not {type(catalog).__name__}.")
        if not isinstance(randoms, _bridge.Catalog | Footprint | None):
            raise TypeError(f"randoms must be a catalog or a Footprint, not {type(randoms).__name__}.")
        if isinstance(randoms, _bridge.Catalog) and isinstance(design_of(randoms), LabelDesign):
            raise ValueError("The randoms have labels. Pass the data first, and the randoms as randoms=.")
        if nrandoms is not None and not isinstance(randoms, Footprint):
            raise ValueError("nrandoms needs a Footprint to draw them from.")
        scores = as_numbers(scores, "scores")
        rows, used = _rows_of(catalog, scores), catalog.w != 0
        self.outside = 0
        if isinstance(randoms, Footprint):
            if catalog.coords != "spherical":
                raise ValueError("A footprint needs a catalog with ra and dec, and no distances.")
            inside = randoms.contains(np.degrees(catalog.ra), np.degrees(catalog.dec))
            self.outside, used = int((used & ~inside).sum()), used & inside
            size = default_nrandoms(len(scores)) if nrandoms is None else nrandoms
            randoms = draw_randoms(randoms, size, np.random.default_rng(0))
        if randoms is not None and randoms.coords != catalog.coords:
            raise ValueError(
                f"The catalog has {catalog.coords} coordinates, but the randoms {randoms.coords}."
            )
        if used.sum() < 4:
            raise ValueError(
                f"A campaign needs 4 objects with weight, inside any footprint, not {used.sum()}."
            )

        #: The length of the user's scores, and for each object here its place among them.
        self.nrows, self.rows = len(scores), rows[used]
        self.scores, self.w, self.randoms = scores[self.rows], np.array(catalog.w[used], float), randoms
        for name, values, good, advice in (
            ("scores", self.scores, (self.scores >= 0) & (self.scores <= 1), "Scores must be in [0, 1]."),
            ("w", self.w, (self.w > 0) & np.isfinite(self.w), "Weights must be finite and not negative."),
        ):
            if not good.all():
                i = np.argmin(good)
                raise ValueError(f"{name}[{self.rows[i]}] is {values[i]} (counting from 0). {advice}")
        names = ("x", "y", "z") if catalog.ra is None else ("ra", "dec", "r")
        self.positions = {k: v[used] for k, v in standard_columns(catalog).items() if k in names}

        # The objects' pairs are binned exactly, so the randoms' are too unless the config says otherwise.
        self.corr = PPNNCorrelation({"bin_slop": 0, "angle_slop": 1, **config})
        if self.corr.normalization != "treecorr":
            raise ValueError("A campaign has TreeCorr's normalization only; leave normalization out.")
        if self.corr.var_method != "shot":
            raise ValueError("A campaign's intervals are of label noise, so leave var_method out.")
        check_memory(32 * len(self.w) * self.corr.nbins, f"{self.corr.nbins:,} bins (nbins) for each object")
        engine = Engine(self.corr, catalog.coords)
        if not engine.symmetric:
            raise ValueError("A campaign counts unordered pairs, so min_rpar must be -max_rpar.")
        self.neighbors = Neighbors(Binning.of(engine), sample_of(catalog).positions[used], engine.threads)

    @cached_property
    def possible(self) -> Array:
        """The pairs in each bin if every object were a target."""
        return self.w @ self.neighbors.sums(self.w) / 2

    @cached_property
    def random_fractions(self) -> tuple[Array, Array]:
        """The share of the randoms in each bin around each object, and RR over its total."""
        rand = self.randoms
        assert rand is not None
        self.corr.process(rand, corr_only=True)
        around = self.neighbors.around(slice(None), sample_of(rand).positions, np.asarray(rand.w, float))
        return around / rand.sumw, self.corr.weight / self.corr.tot

    def digest(self, *others: Array) -> str:
        """A hash of the objects, which leaves out the last digits that machines may disagree on."""
        columns = (self.rows, *self.positions.values(), self.w, self.scores, *others)
        exact = [x.astype("<i8" if x.dtype.kind == "i" else "<f4").tobytes() for x in columns]
        return hashlib.sha256(b"".join(exact)).hexdigest()[:32]
