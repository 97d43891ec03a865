"""Randoms that carry redshifts, as those of spectroscopic surveys do. Their sky may differ from bin to bin."""

from dataclasses import replace

import numpy as np
import treecorr

from .. import _bridge
from .._reading.inputs import BIN_Z, Inputs
from .._reading.opening import Source
from .._reading.standard import in_range, read_weights
from .._reading.table import ALL
from .._warnings import InputWarning, warn
from .base import Contents, ExtendedCatalog, contents_of, input_rows, opened, was_given
from .derived import selection
from .row_sources import UserInput

_HOW_TO_CUT = (
    "If their sky differs from bin to bin, pass redshift_bins(edges, their_file, z_phot_col=...) as the randoms. In a "
    "config, give rand_flag_eval a list with an expression for each bin, which is true for the rows to drop."
)


def _inputs_of(cat: treecorr.Catalog) -> Inputs | None:
    """The table that a catalog was read from, if it is still known."""
    if not isinstance(cat, ExtendedCatalog):
        options = {key: cat.config[key] for key in ("ext", "delimiter") if cat.config.get(key) is not None}
        return Inputs(Source(cat.file_name), {}, options) if cat.file_name else None
    source = contents_of(cat, load=False).source
    return source.inputs if isinstance(source, UserInput) and source.inputs.source else None


def _redshift_option(inputs: Inputs, name: str) -> dict[str, object]:
    """How the column `name` of a redshift bin is read, as the option that reads `BIN_Z` in the same way."""
    return {
        BIN_Z + form: inputs.options[name + form]
        for form in ("_col", "_eval")
        if name + form in inputs.options
    }


def _with_redshifts(randoms: Inputs, objects: Inputs, name: str) -> Inputs | None:
    """The inputs of some randoms, cut to the bin of the `objects` by their column `name`; None if they lack that."""
    if not (option := _redshift_option(objects, name)):
        return None
    cut = Inputs(randoms.source, {}, randoms.options | option | {"_z_range": objects.options["_z_range"]})
    cut.arrays = randoms.arrays
    is_there = [table.has(key) and not str(key).isdecimal() for table, key in cut.columns_of(BIN_Z)]
    return cut if is_there and all(is_there) else None


def _cut(rand: ExtendedCatalog, inputs: Inputs) -> ExtendedCatalog:
    """The randoms that `inputs` keep. They stay unread, unless they have been read or must make their own patches."""
    contents = contents_of(rand, load=False)
    needs_kmeans = (
        _bridge.known_npatch(rand) != 1
        and _bridge.given_centers(rand) is None
        and not was_given(rand, "patch")
    )
    if rand.loaded or needs_kmeans:
        is_inside = in_range(inputs.read(BIN_Z).column.numeric(), inputs.options["_z_range"])
        return selection(rand, is_inside[input_rows(rand)[0]])
    assert isinstance(contents.source, UserInput)
    source = replace(contents.source, inputs=inputs)
    return opened(type(rand), Contents(source, made_with=contents.made_with), source.config, source.arguments)


def randoms_in_bin(rand: treecorr.Catalog, cat: treecorr.Catalog, may_cut: bool) -> treecorr.Catalog:
    """The randoms for a redshift bin `cat`. If they have its column of redshifts, they are cut, or the user is told."""
    objects, randoms = _inputs_of(cat), _inputs_of(rand)
    if objects is None or randoms is None or "_z_range" not in objects.options:
        return rand
    is_spectroscopic = _redshift_option(objects, "noisy") == _redshift_option(objects, "truth") != {}
    cut = next(
        filter(None, (_with_redshifts(randoms, objects, name) for name in ("noisy", "truth", BIN_Z))), None
    )
    if cut is None or randoms.has(BIN_Z):
        return rand
    if is_spectroscopic and may_cut and isinstance(rand, ExtendedCatalog):
        return _cut(rand, cut)
    redshifts = cut.read(BIN_Z).column.typed()
    if redshifts.is_text or redshifts.missing.all():
        return rand
    is_outside = ~in_range(redshifts, objects.options["_z_range"])
    if isinstance(rand, ExtendedCatalog):
        is_outside &= ~read_weights(randoms, ALL)[1]
    if np.any(is_outside):
        (name,) = (value for key, value in cut.options.items() if key.startswith(BIN_Z))
        warn(
            InputWarning(
                f"The randoms have the redshifts {name} too, but were not cut into the bins. {_HOW_TO_CUT}"
            )
        )
    return rand
