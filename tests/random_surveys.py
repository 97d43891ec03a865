"""A small survey with a random mix of options, for the test that every route gives one result."""

from dataclasses import dataclass

import healpy as hp
import numpy as np
from brute_force import Estimate, Labels, Points

import treecorr_pp as tpp

#: For each kind of position, the metrics that it has.
METRICS = {
    "flat": ["Euclidean", "Periodic"],
    "grid": ["Euclidean", "Periodic"],
    "sky": ["Euclidean", "Arc"],
    "3d": ["Euclidean", "Periodic", "Arc", "Rperp", "OldRperp", "Rlens"],
}
DESIGNS = [None, "simple", "simple", "strata", "label_prob", "label_bits", "parent_size", "spec_field"]
SCHEMES = [
    ("shot", None),
    ("jackknife", "simple"),
    ("jackknife", "mean"),
    ("jackknife", "match"),
    ("sample", "mean"),
    ("bootstrap", "simple"),
    ("bootstrap", "geom"),
    ("marked_bootstrap", "simple"),
]
#: The surveys are unit squares or cubes, and this is their side on the sky in radians.
SIDE = 0.5
GRID = 32


@dataclass
class Survey:
    """Two targets that share their objects and spectra, and randoms. Columns are as a user would give them."""

    seed: int
    #: Whether DR and RR come from a mask, and not from the randoms; and whether it is the selection that is measured.
    is_on_mask: bool = False
    is_of_selection: bool = False

    def __post_init__(self):
        self.rng = np.random.default_rng([28, self.seed])
        self.coords = "sky" if self.is_on_mask or self.is_of_selection else self._pick(list(METRICS))
        self._choose_options()
        self._place_points()
        self._label_objects()

    def _pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def _sometimes(self, chance=0.5):
        return bool(self.rng.random() < chance)

    def _choose_options(self):
        metric, kind = self._pick(METRICS[self.coords]), self._pick(["Log", "Linear"])
        if self.coords == "flat" and metric == "Euclidean" and self._sometimes():
            kind = "TwoD"
        low = 0 if kind != "Log" and self._sometimes(0.7) else self._pick([2 / GRID, 3 / GRID])
        high = self._pick([8 / GRID, 10 / GRID, 12 / GRID])
        scale = SIDE if self.coords == "sky" else 1 / 3 if metric == "Arc" else 1
        self.config = {"bin_type": kind, "min_sep": low * scale, "max_sep": high * scale, "metric": metric}
        self.config |= {"nbins": self._pick([2, 3, 4]), "bin_slop": 0, "num_threads": 1}
        self.config["normalization"] = self._pick(["treecorr", "distinct"])
        # TreeCorr's own trees misplace a few pairs whose cells just touch an edge, or straddle a TwoD min_sep.
        if self.coords == "grid" or (kind == "TwoD" and low):
            self.config["brute"] = True
        if metric == "Periodic":
            self.config["period"] = 1.0
        if self.coords == "3d" and metric in ("Euclidean", "Rperp") and self._sometimes(0.3):
            self.config |= {"min_rpar": -0.3, "max_rpar": 0.3}

        self.is_symmetric = kind != "TwoD" and metric != "Rlens"
        self.has_direct_engine = self.is_symmetric and metric != "OldRperp"
        self.design = self._pick([d for d in DESIGNS if self.has_direct_engine or d != "label_bits"])
        if self.design == "spec_field" and not self.is_symmetric:
            self.design = "simple"
        corrections = ["full", "full"] * (self.design != "spec_field")
        corrections += ["cross", "blend"] * (self.design is not None and self.is_symmetric)
        self.config["correction"] = self._pick(corrections)
        self.config["var_method"], weight = self._pick(SCHEMES)
        self.config |= {"cross_patch_weight": weight} if weight else {}
        self.config["num_bootstrap"] = 6
        self.config |= {"mask_counts": "exact"} if self.is_on_mask else {}
        if self.is_of_selection:
            self.config |= {
                "population": "selection",
                "correction": "full",
                "sep_units": "rad",
                "pattern_rms": 0.5,
            }
        self.has_patches = weight is not None or self._sometimes()

    def _as_positions(self, unit):
        """Points of the unit square or cube as a catalog's columns, and as TreeCorr places them."""
        if self.coords == "sky":
            ra, dec = SIDE * (unit.T - 0.5)
            xyz = np.c_[np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)]
            return {"ra": ra, "dec": dec}, xyz
        is_far = self.coords == "3d" and self.config["metric"] != "Periodic"
        xyz = unit + [0, 0, 2.5] if is_far else unit
        return dict(zip("xyz", xyz.T)), xyz

    def _points(self, n, is_left_out):
        unit = self.rng.random((n, 3 if self.coords == "3d" else 2))
        if self.coords == "grid":  # Many pairs are then on an edge, or at one place.
            unit = np.floor(unit * GRID) / GRID
        elif self._sometimes(0.4) and self.config["metric"] != "Rlens":
            unit[: n // 10] = unit[n // 10 : 2 * (n // 10)]
        columns, xyz = self._as_positions(unit)
        patch = np.linalg.norm(xyz[:, None] - self.centers, axis=2).argmin(axis=1) * self.has_patches
        rows = ~np.isin(patch, is_left_out)
        columns["w"] = self.rng.uniform(0.5, 2, n) if self._sometimes() else np.ones(n)
        columns = {name: values[rows] for name, values in columns.items()}
        return columns, Points(xyz[rows], patch[rows], columns["w"])

    def _place_points(self):
        centers = np.array([[0.24, 0.26], [0.77, 0.23], [0.27, 0.73], [0.74, 0.78], [0.51, 0.49]])
        centers = np.c_[centers, np.full(5, 0.5)] if self.coords == "3d" else centers
        self.centers = self._as_positions(centers + self.rng.normal(0, 0.01, centers.shape))[1]
        empty = [self._pick(range(5))] if self.has_patches and self._sometimes(0.3) else []
        is_empty_of_randoms = self._sometimes() and self.config["var_method"] != "sample"
        # The larger surveys have enough pairs for the direct engine to use its trees.
        size = self._pick([150, 200, 200, 500]) if self.has_patches else self._pick([150, 400])
        self.columns, self.data = self._points(size, empty)
        self.random_columns, self.randoms = self._points(size + 200, empty * is_empty_of_randoms)

    def _label_objects(self):
        rng, n = self.rng, len(self.data.w)
        kind, is_soft = rng.choice(3, n, p=[0.4, 0.35, 0.25]), self._sometimes()
        guess = np.where(rng.random(n) < 0.15, rng.integers(3, size=n), kind)
        noisy = [(guess == k) * (rng.uniform(0.6, 1, n) if is_soft else 1.0) for k in (0, 1)]
        labeled, chances = self._choose_spectra(n)
        truth = [np.where(labeled, kind == k, np.nan) for k in (0, 1)]
        if self.design is None:
            noisy = truth
        if self.design == "parent_size":
            rows, self.options["parent_size"] = labeled | (guess < 2), n
            self.columns = {name: values[rows] for name, values in self.columns.items()}
            self.data = Points(*(values[rows] for values in vars(self.data).values()))
            noisy, truth = ([values[rows] for values in both] for both in (noisy, truth))
        self.given = list(zip(noisy, truth))
        self.targets = [Labels(*each, chances) for each in self.given]
        if self.design == "spec_field":
            self.targets = [self._from_fields(*each) for each in self.given]

    def _from_fields(self, noisy, truth):
        """The spectra stand for the whole selection, whose label is scaled so that their residuals cancel."""
        labeled, w = ~np.isnan(truth), self.data.w
        chance, scale = (w @ (noisy * labeled)) / (w @ noisy), np.nansum(w * truth) / (w @ (noisy * labeled))
        return Labels(scale * noisy, truth, lambda resample: (chance, np.inf))

    def _choose_spectra(self, n):
        """Which objects have one, and a function for the chances of one and of two in a resample."""
        rng, self.options = self.rng, {}
        labeled = rng.random(n) < 0.6

        def simple(n, m):
            return m / n, m * (m - 1) / (n * (n - 1))

        if self.design is None:
            return np.ones(n, bool), lambda resample: (1, 1)
        if self.design == "simple":

            def in_resample(resample):
                times = resample.of(self.data)
                times = times if times @ labeled >= 2 else np.ones(n)
                return simple(times.sum(), times @ labeled)

            return labeled, in_resample
        one, both = simple(n, labeled.sum())
        if self.design == "spec_field":
            self.columns["spec_field"] = 1.0 * rng.integers(9, size=n)
        elif self.design == "strata":
            strata = self.columns["strata"] = rng.integers(2, size=n)
            labeled = rng.random(n) < 0.45 + 0.3 * strata
            one, within = simple(np.bincount(strata)[strata], np.bincount(strata, labeled)[strata])
            both = np.where(strata[:, None] == strata, within, np.outer(one, one))
        elif self.design == "label_prob":
            one = self.columns["label_prob"] = rng.uniform(0.4, 0.9, n)
            labeled, both = rng.random(n) < one, np.outer(one, one)
        elif self.design == "label_bits":
            runs = self.columns["label_bits"] = rng.random((n, 64)) < 0.6
            labeled, one, both = runs[:, 0], runs.mean(axis=1), (1.0 * runs) @ runs.T / 64
        return labeled, lambda resample: (one, both)

    # What a user has

    @property
    def units(self):
        return {"ra_units": "rad", "dec_units": "rad"} if self.coords == "sky" else {}

    @property
    def patches(self):
        return {"patch_centers": self.centers} if self.has_patches else {}

    def table(self, k):
        noisy, truth = self.given[k]
        if self.design is None:
            return self.columns | {"w": self.columns["w"] * truth}
        return self.columns | {"noisy": noisy, "truth": truth}

    def catalogs(self, **more):
        """The two targets, and the randoms or the mask."""
        cats = [tpp.PPCatalog(**self.table(k), **self.units, **self.options, **more) for k in (0, 1)]
        if self.is_on_mask:
            return [*cats, tpp.Footprint(self.mask)]
        return [*cats, tpp.PPCatalog(**self.random_columns, **self.units, **more)]

    @property
    def mask(self):
        """A HEALPix map that covers the survey."""
        ra, dec = np.radians(hp.pix2ang(16, np.arange(3072), lonlat=True))
        return np.where(
            (np.cos(ra) > np.cos(0.62 * SIDE)) & (np.abs(dec) < 0.62 * SIDE), 0.8 + 0.2 * np.cos(9 * ra), 0
        )

    def brute_force(self, i, j):
        has_rd = i != j or not self.is_symmetric or self.config["var_method"] == "marked_bootstrap"
        kinds = {"is_labeled": self.design is not None, "is_cut": self.design == "parent_size"}
        targets = self.targets[i], self.targets[j]
        return Estimate(self.data, self.randoms, *targets, self.config, has_rd=has_rd, **kinds)
