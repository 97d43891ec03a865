"""The spectra of several bins as plain data, which files hold. docs/files.md describes it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from numpy.lib.recfunctions import structured_to_unstructured

from .. import _bridge
from .._adapters import records
from .._adapters.correlation import PPNNCorrelation
from .._adapters.counted import terms_of
from .._core.terms import LINK, Relation
from .._io.sections import read_sections
from .._typing import Array, PathLike, Record
from . import distribution
from .distribution import RedshiftDistribution
from .result import Result, from_notes, notes_of
from .spectrum import Pair


class Contents(NamedTuple):
    """The arguments of a `Tomography`."""

    results: Mapping[Pair, Result]
    cov: Array
    distributions: Sequence[RedshiftDistribution | None]
    relations: Mapping[Pair, Relation | None]


def describe(contents: Contents) -> Record:
    # RR and each DR serve several spectra, and are kept once.
    places: dict[int, int] = {}
    shared: list[Record] = []
    spectra = []
    for pair, result in contents.results.items():
        partners = {}
        for name, count in _bridge.partners_of(result.dd).items():
            terms = id(terms_of(count))
            if terms not in places:
                places[terms] = len(shared)
                shared.append(records.describe(count))
            partners[name] = places[terms]
        dd, notes = records.describe(result.dd, partners=False), notes_of(result) | {"distributions": None}
        spectra.append({"pair": pair, "dd": dd, "notes": notes, "partners": partners})
    relations = [
        [pair, each and [each.correlation, structured_to_unstructured(each.links)]]
        for pair, each in contents.relations.items()
    ]
    distributions = distribution.describe(contents.distributions)
    return {
        "spectra": spectra,
        "shared": shared,
        "cov": contents.cov,
        "distributions": distributions,
        "relations": relations,
    }


def restore(saved: Record) -> Contents:
    def restored(count: Record) -> PPNNCorrelation:
        return records.restore(PPNNCorrelation(**records.settings_in(count)), count)

    nbins = 1 + max(max(spectrum["pair"]) for spectrum in saved["spectra"])
    distributions = distribution.restore(saved.get("distributions", [None] * nbins))
    shared, results = [restored(count) for count in saved["shared"]], {}
    for spectrum in saved["spectra"]:
        dd, (i, j) = restored(spectrum["dd"]), spectrum["pair"]
        _bridge.set_partners(dd, {name: shared[k] for name, k in spectrum["partners"].items()})
        results[i, j] = from_notes(dd, spectrum["notes"] | {"pair": (i, j)})
        results[i, j].distributions = [distributions[k] for k in sorted({i, j})]
    relations = {
        (i, j): each and Relation(each[0], records.table_of(each[1], LINK))
        for (i, j), each in saved.get("relations", [])
    }
    return Contents(results, saved["cov"], distributions, relations)


def read(path: PathLike, version_key: str, latest: int, what: str) -> Record:
    """The payload of a file whose header has this `version_key`."""
    sections, payload = read_sections(path)
    version = sections["main"].params.get(version_key) if "main" in sections else None
    if version is None or payload is None:
        raise OSError(f"{path} is cut short, or is not a {what} file.")
    if version not in range(1, latest + 1):
        raise OSError(f"{path} has format version {version}; upgrade treecorr_pp to read it.")
    return payload
