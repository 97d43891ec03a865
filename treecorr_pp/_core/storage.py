"""Correlations in files: TreeCorr's own format, and ours, which adds every term. See docs/files.md."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured, unstructured_to_structured

from .._counting import bridge
from .._counting.terms import GROUP, PIECE, Side, Terms
from .._io.atomic import atomic
from .._io.sections import Section, literal, output_type, read_sections, write_table
from .._typing import Array, PathLike
from .checks import check_same_bins, report_lost_pairs

FORMAT = 1
_ATTRIBUTES = (*bridge.SUMS, "tot", "coords", "metric", "xi", "varxi")
_PARTNERS = ("rr", "dr", "rd")


def write_plain(corr: Any, path: PathLike, **options: Any) -> None:
    output_type(path, options["file_type"])
    corr.logger.info("Writing NN correlations to %s", path)
    with atomic(path) as draft:
        bridge.NN.write(corr, str(draft), **options)


def describe(corr: Any, patches: bool = True, partners: bool = True) -> dict[str, Any]:
    terms = bridge.terms_of(corr)
    fields = (terms if patches else terms.without_patches()).__getstate__()
    fields["sides"] = [
        {"kind": s.kind, "pieces": structured_to_unstructured(s.pieces)} for s in fields["sides"]
    ]
    fields["groups"] = structured_to_unstructured(terms.groups)
    state = {key: value for key, value in corr._state.items() if key not in _PARTNERS}
    return {
        "settings": corr._settings,
        "attributes": {name: getattr(corr, name) for name in _ATTRIBUTES if hasattr(corr, name)},
        "finalized": corr._finished,
        "state": state,
        "terms": fields,
        "partners": {
            name: describe(corr._adopt(count), patches, False)
            for name, count in (corr._partners if partners else {}).items()
        },
    }


def restore(corr: Any, saved: dict[str, Any]) -> Any:
    corr.clear()
    fields = saved["terms"]
    sides = tuple(Side(s["kind"], unstructured_to_structured(s["pieces"], PIECE)) for s in fields["sides"])
    fields |= {"sides": sides, "groups": unstructured_to_structured(fields["groups"], GROUP)}
    corr._terms = Terms(**fields | {"visited": fields["visited"] > 0, "pairs": fields["pairs"].astype(int)})
    corr.npatch1, corr.npatch2 = corr._terms.shape
    corr.normalization, corr._finished = corr._terms.normalization, saved["finalized"]
    vars(corr).update({name: v for name, v in saved["attributes"].items() if name in _ATTRIBUTES})
    partners = {name: restore(type(corr)(**s["settings"]), s) for name, s in saved["partners"].items()}
    corr._state = saved["state"] | dict.fromkeys(_PARTNERS) | partners
    return corr


def write(
    corr: Any,
    path: PathLike,
    *,
    patches: bool = True,
    rr: Any = None,
    dr: Any = None,
    rd: Any = None,
    file_type: str | None = None,
    precision: int | None = None,
    columns: Mapping[str, Array] | None = None,
    notes: Any = None,
) -> None:
    """Write our format. `columns` join the main table, and `notes` the payload."""
    output_type(path, file_type)
    corr.logger.info("Writing NN correlations to %s", path)
    table, params = corr._main_table(rr, dr, rd)
    payload = describe(corr, patches) | {"class": type(corr).__name__, "notes": notes}
    if precision is None:
        precision = 10 if corr._precision is None else int(corr._precision)
    if columns:  # in the order of corr2, where the other counts come before npairs
        counts = {name: values for name, values in columns.items() if name.isupper()}
        npairs = table.pop("npairs")
        table |= {**counts, "npairs": npairs, **columns}
    write_table(path, table, params | {"pp_vers": FORMAT}, payload, file_type=file_type, precision=precision)


def _sums(section: Section) -> SimpleNamespace:
    columns = section.columns | {"weight": section.columns["DD"]}
    return SimpleNamespace(**{name: columns[name] for name in bridge.SUMS}, tot=section.params["tot"])


def _restore_plain(corr: Any, sections: dict[str, Section], name: str) -> Any:
    """Fill `corr` from TreeCorr's sections for one count."""
    params, columns, shape = sections[name].params, sections[name].columns, corr.weight.shape
    corr.clear()
    vars(corr).update(
        {k: v.reshape(shape) if np.ndim(v) else v for k, v in vars(_sums(sections[name])).items()}
    )
    corr.coords, corr.metric, corr._finished = params["coords"].strip(), params["metric"].strip(), True
    corr.npatch1, corr.npatch2 = params.get("npatch1", 1), params.get("npatch2", 1)
    if "xi" in columns:
        corr.xi, corr.varxi = columns["xi"].reshape(shape), columns["sigma_xi"].reshape(shape) ** 2
    parts = [sections[f"{name}_pp_{k}"] for k in range(params.get("num_patch_pairs", 0))]
    results = {literal(part.params["key"]): _sums(part) for part in parts}
    for k in range(params.get("num_zero_patch", 0)):
        key, tot = literal(params[f"{name}_zp_{k}"])
        results[key] = SimpleNamespace(weight=np.zeros(1), tot=tot)
    if results:
        corr._terms = bridge.terms_from(results, (corr.npatch1, corr.npatch2), corr.weight.size)
    corr._state = dict.fromkeys(_PARTNERS)
    if name == "main":
        present = [key for key in _PARTNERS if params.get("_" + key)]
        corr._state = {key: _restore_plain(corr.copy(), sections, "_" + key) for key in present}
        if "cov" in sections:
            corr._state = {"cov": np.array(sections["cov"].array, float)}
    return corr


def read_with_notes(
    cls: Any,
    path: PathLike,
    file_type: str | None = None,
    into: Any = None,
    subclass: Any = None,
    **options: Any,
) -> tuple[Any, Any]:
    """A correlation of class `cls`, or `into` filled, and the notes that were written with it.

    A file that `subclass` wrote gives that class.
    """
    sections, payload = read_sections(path, file_type)
    params = sections.get("main", Section()).params
    if "corr" not in params and into is None:
        raise OSError(f"{path} does not seem to be a valid treecorr output file.")
    if params.get("corr", "NN") != "NN":
        raise OSError(f"Trying to read a {params['corr']}Correlation output file with NNCorrelation")
    if params.get("pp_vers", FORMAT) != FORMAT:
        raise OSError(f"{path} has format version {params['pp_vers']}; upgrade treecorr_pp to read it.")
    if "pp_vers" in params and payload is None:
        raise OSError(f"{path} is cut short: it has the main table, but not the terms.")
    if payload is None:
        corr = cls(**bridge.minimal_config(params), **options) if into is None else into
        corr.logger.info("Reading NN correlations from %s", path)
        try:
            return _restore_plain(corr, sections, "main"), None
        except (KeyError, SyntaxError, IndexError, TypeError, ValueError) as error:
            raise OSError(f"{path} is damaged, or has other bins than this correlation: {error!r}") from None
    if subclass is not None and payload["class"] == subclass.__name__:
        cls = subclass
    try:
        corr = cls(**payload["settings"], **options)
    except TypeError:
        raise OSError(f"{path} was written by {payload['class']}; read it with that class.") from None
    if into is not None:
        check_same_bins(into, corr, f"This correlation and {path}")
    corr = restore(corr if into is None else into, payload)
    report_lost_pairs(corr)
    return corr, payload["notes"]


def read(cls: Any, path: PathLike, file_type: str | None = None, **options: Any) -> Any:
    return read_with_notes(cls, path, file_type, **options)[0]
