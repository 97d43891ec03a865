"""The options ``maps`` and ``population``: weights against observing conditions, and the selection's own w."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from textwrap import fill
from typing import TYPE_CHECKING

import numpy as np
import treecorr

from .. import _bridge
from .._catalog.base import ExtendedCatalog, contents_of
from .._catalog.derived import with_map_weights
from .._catalog.even_conditions import Reach, as_selection
from .._checks.label_summary import warn_and_note
from .._core.estimation.patterns import PatternPrior
from .._correlation.base import naive_of
from .._correlation.nn import PPNNCorrelation
from .._correlation.state import correction_of
from .._footprint import Footprint
from .._maps.fitting import fit_each, for_input_rows
from .._maps.map_fit import MapFit, beyond_spectra
from .._maps.sky_map import Maps
from .._results.missed_power import MissedPower, missed_power
from .._typing import Config
from .._warnings import about, warn
from .arranging import Randoms, opened_randoms
from .options import Options

if TYPE_CHECKING:
    from .._learning.scores import Model

#: The options that only the whole measurements of w(θ) take.
KEYS = ("maps", "map_model", "population", "pattern_rms")
#: On the trees, more slop than this makes an error in the missed power that rivals a pattern of 3% rms.
_SLOP_ON_TREES = 0.1


def fit_maps(
    cat: treecorr.Catalog, randoms: Randoms, maps: Maps, *, map_model: "Model | None" = None
) -> MapFit:
    """Fit weights that make a selection even against maps of its observing conditions, and run their null tests.

    Parameters
    ----------
    cat : catalog
        For a `PPCatalog` with labels, the fit is to its selection with any ``noisy_w``.
    randoms : Footprint or catalog
    maps, map_model
        As in `Options`.

    Returns
    -------
    MapFit
        Multiply ``noisy_w`` by its ``weights``, or ``w`` if there is none, and give the product as ``noisy_w``.
    """
    ((fit, problems),) = fit_each([cat], opened_randoms([randoms]), maps, map_model)
    warn(*problems)
    return for_input_rows(fit, cat)


def config_for(options: Options, blank: PPNNCorrelation, given: Config) -> Config:
    """Check these options against an empty count and the `given` config. Returns what they change in that."""
    rms = options["pattern_rms"]
    if options["population"] not in ("targets", "selection"):
        raise ValueError(f"population must be targets or selection, not {options['population']!r}.")
    if options["map_model"] is not None and options["maps"] is None:
        raise ValueError("map_model is only used with maps.")
    if options["population"] == "targets":
        if rms is not None:
            raise ValueError("pattern_rms is only used with population='selection'.")
        return {}
    if rms is not None and not (isinstance(rms, Real) and 0 <= rms < 1):
        raise ValueError(
            f"pattern_rms is a fraction of the density, from 0 to below 1, such as 0.05; not {rms!r}."
        )
    if blank.correction != "full":
        raise ValueError(
            f"correction={blank.correction!r} is for the targets. With population='selection', leave it out."
        )
    if not blank.sep_units or blank.weight.ndim != 1 or type(blank) is not PPNNCorrelation:
        raise ValueError(
            "population='selection' is for w(theta), with sep_units, in Log or Linear bins and without bits."
        )
    needs_less_slop = (
        blank.engine == "trees" and given.get("bin_slop") is None and blank.bin_slop > _SLOP_ON_TREES
    )
    is_on_mask = options["mask_counts"] == "exact"  # DD then has less still.
    return {"correction": "selection"} | (
        {"bin_slop": _SLOP_ON_TREES} if needs_less_slop and not is_on_mask else {}
    )


def prior_for(corr: treecorr.Corr2, options: Options) -> PatternPrior:
    return PatternPrior(corr.rnom * np.degrees(_bridge.sep_unit(corr)) * 60, options["pattern_rms"])


@dataclass(frozen=True, eq=False)
class Conditions:
    """What the maps and the spectra of a measurement say. Each list has an entry for each catalog, or is empty."""

    fits: list[MapFit] = field(default_factory=list)
    #: For the report: what each fit did, and its warnings.
    notes: list[list[str]] = field(default_factory=list)
    reaches: list[Reach] = field(default_factory=list)

    def fits_of(self, sides: Sequence[int]) -> list[MapFit]:
        return [self.fits[k] for k in sides] if self.fits else []

    def notes_of(self, sides: Sequence[int]) -> list[str]:
        return [note for k in sides for note in self.notes[k]] if self.notes else []

    def missed_power(self, dd: PPNNCorrelation, sides: Sequence[int], options: Options) -> MissedPower | None:
        """That of the function `dd` between the catalogs numbered `sides`, if it is of the selection."""
        if not self.reaches:
            return None
        caveats = list(dict.fromkeys(caveat for k in sides for caveat in self.reaches[k].caveats))
        if beyond := beyond_spectra(self.fits_of(sides)):
            caveats.append(f"{beyond:.0%} of the selection lies beyond the spectra's range of a map.")
        blind = max(beyond, *(self.reaches[k].blind for k in sides))
        shown = dd.meanr, (naive_of(dd) or dd).xi, dd.xi, dd.sep_units
        return missed_power(correction_of(dd), prior_for(dd, options), blind, caveats, shown)


def apply_conditions(
    cats: Sequence[ExtendedCatalog],
    areas: Sequence[Footprint | treecorr.Catalog],
    options: Options,
    are_bins: bool,
) -> tuple[list[ExtendedCatalog], Conditions]:
    """The catalogs that are to be counted in the place of those given."""
    cats, found = list(cats), Conditions()
    names = [f"Bin {k}" if are_bins else "" for k in range(len(cats))]
    if options["population"] == "selection":
        if any(cat.ra is None for cat in cats):
            raise ValueError("population='selection' needs a catalog with ra and dec.")
        if any("given" in contents_of(cat).columns for cat in cats):
            raise ValueError(
                "population='selection' measures the selection as it is, so do not calibrate or learn it."
            )
    if options["maps"] is not None:
        for k, (fit, problems) in enumerate(fit_each(cats, areas, options["maps"], options["map_model"])):
            assert fit.weights is not None
            cats[k] = with_map_weights(cats[k], fit.weights)
            found.fits.append(replace(fit, weights=None))
            summary = f"{names[k]}: {fit.summary()}" if are_bins else fit.summary()
            found.notes.append([fill(summary, 104), *warn_and_note(problems, names[k])])
    for k, name in enumerate(names) if options["population"] == "selection" else ():
        with about(name):
            cats[k], reach = as_selection(cats[k])
        found.reaches.append(reach)
    return cats, found
