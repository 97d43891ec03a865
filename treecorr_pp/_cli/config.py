"""Reading a corr2 config with our keys, and the catalogs that it names."""

import json
import os
import re
from collections.abc import Collection, Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any

import treecorr
import yaml

from .. import _bridge
from .._catalog.arguments import keys_in_use, suggestion
from .._catalog.base import ExtendedCatalog
from .._catalog.catalog import PPCatalog
from .._catalog.redshift_bins import by_bin, ranges_of
from .._footprint import Footprint
from .._reading.files import decode
from .._reading.inputs import is_set
from .._warnings import InputWarning, warn
from .key_types import typed

#: A config as it is read, and then completed.
Settings = dict[str, Any]

_FILES = {"file_name": "file_list", "rand_file_name": "rand_file_list"}
_FILES |= {name + "2": listing + "2" for name, listing in _FILES.items()}
_MASK = {"mask_nest": "nest", "mask_coord": "coord", "mask_nside": "nside", "mask_column": "column"}
PATCHES = ("npatch", "patch_centers", "kmeans_init", "kmeans_alt")
#: The keys that every command takes.
KEYS = {*_bridge.CATALOG_KEYS, *_bridge.CORRELATION_KEYS, *_FILES, *_FILES.values(), *_MASK}
KEYS |= {"rand_" + key for key in _bridge.CATALOG_KEYS if key.endswith(("_col", "_eval", "_units", "ext"))}
KEYS |= {"mask_file", "nrandoms", "seed"}
#: The keys whose values are files to read.
INPUTS = {*_FILES, *_FILES.values(), "mask_file", "truth_file", "patch_centers", "rr_file_name"}
INPUTS |= {"parent", "angular_weights", "rand_files_by_bin", "source_file_name", "source_nz_file", "cov"}

EXAMPLE = """\
file_name: catalog.csv
ra_col: ra
dec_col: dec
ra_units: deg
dec_units: deg
noisy_col: noisy   # the classifier's label, for every object
truth_col: truth   # 0 or 1, and empty where there is no spectrum
mask_file: mask.fits

min_sep: 2.5
max_sep: 60
nbins: 8
sep_units: arcmin
npatch: 30

engine: auto         # more accurate than the trees, and usually quicker
mask_counts: exact   # DR and RR from the mask itself, without randoms
correction: blend    # quiet even with few spectra

plot_file_name: wtheta.png
# nn_file_name: wtheta.fits   # to keep the result
"""


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        keys = [str(key.value).lower() for key, _ in node.value]
        for key in keys:
            if keys.count(key) > 1:
                raise ValueError(f"the key {key} is given twice; keep one")
        return super().construct_mapping(node, deep)


def refuse(config: Settings, keys: Iterable[str], message: str) -> None:
    """Raise a `message`, whose {} stands for the key, if the config has any of these `keys`."""
    found = sorted(config.keys() & set(keys))
    if found:
        raise ValueError(message.format(found[0]))


def _parsed(path: Path) -> Settings:
    text = decode(path.read_bytes(), str(path))
    try:
        if path.suffix == ".params":
            return treecorr.read_config(str(path))
        config = json.loads(text) if path.suffix == ".json" else yaml.load(text.expandtabs(), _Loader)
    except (yaml.YAMLError, ValueError, IndexError) as error:
        raise ValueError(f"{path} cannot be read as a config: {error}") from None
    if not isinstance(config, dict):
        raise ValueError(f"{path} must hold lines of the form 'key: value'.")
    return config


def _located(name: object, folder: Path) -> Any:
    """A path as given if it exists, or else beside the config."""
    if isinstance(name, list):
        return [_located(item, folder) for item in name]
    if isinstance(name, dict):  # Maps by their names.
        return {key: each | {"file_name": _located(each["file_name"], folder)} for key, each in name.items()}
    name = os.path.expanduser(str(name))
    return str(folder / name) if not os.path.exists(name) and (folder / name).exists() else name


def load(
    path: str,
    overrides: Iterable[str],
    keys: Collection[str] = (),
    misplaced: Mapping[str, str] | None = None,
) -> Settings:
    """The config at `path` with ``key=value`` `overrides`. It may hold `KEYS` and `keys`; null unsets one.

    `misplaced` has the message for each key of another command.
    """
    config = {str(key).lower(): value for key, value in _parsed(Path(path)).items()}
    for override in overrides:
        key, equals, value = override.partition("=")
        if not equals:
            raise ValueError(f"{override!r} is not of the form key=value.")
        try:
            config[key.strip().lower()] = yaml.safe_load(value)
        except yaml.YAMLError:
            config[key.strip().lower()] = value
    config = {key: value for key, value in config.items() if value is not None}
    known, folder = {*KEYS, *keys}, Path(path).parent
    unknown = sorted(config.keys() - known)
    for key in unknown:
        if misplaced and key in misplaced:
            raise ValueError(misplaced[key])
    if {"ng_file_name", "gg_file_name"} & set(unknown):
        raise ValueError(
            "ng_file_name and gg_file_name are for another kind of run. For gamma_t around the true lenses, give "
            "source_file_name; for cosmic shear, add shear_pairs. All go in one file, nn_file_name."
        )
    if unknown:
        if unknown[0] in treecorr.corr2_valid_params and not unknown[0].startswith("nn_"):
            raise ValueError(
                f"{unknown[0]} is for another kind of correlation. Remove it, and run corr2 for that one."
            )
        raise ValueError(f"Unknown config key {unknown[0]} for this command.{suggestion(unknown[0], known)}")
    config = {key: typed(key, value) for key, value in config.items()}
    for name, listing in _FILES.items():
        if listing in config:
            if name in config:
                raise ValueError(f"Give {name} or {listing}, not both.")
            where = Path(_located(config.pop(listing), folder))
            config[name] = [
                line.strip() for line in decode(where.read_bytes(), str(where)).splitlines() if line.strip()
            ]
        elif isinstance(text := config.get(name), str) and not os.path.exists(_located(text, folder)):
            parts = _located(text.split(), folder)
            config[name] = parts if len(parts) > 1 and os.path.exists(parts[0]) else text
    for key in config.keys() & {*INPUTS, "maps", *(key for key in keys if key.endswith("_file"))}:
        config[key] = _located(config[key], folder)
    unused = sorted(key for key in keys_in_use(config) if _is_for_other_fields(key))
    if unused:
        warn(InputWarning(f"{unused[0]} is not used by this measurement. Leave it out."))
    if "file_name" not in config:
        raise ValueError("The config needs file_name, the catalog to read.")
    if "mask_file" not in config:
        refuse(config, _MASK, "{} is only used with mask_file.")
    return config


def _is_for_other_fields(key: str) -> bool:
    """Whether a key of corr2's is for a field, or an output, that the command does not measure."""
    if re.fullmatch(r"source_(g[12]_.*|flip_g[12]|varg)", key):
        return False
    pattern = r"(k|[gqtvz][12])_(col|eval|ext)|flip_..|var[gkqtvz]|m2_uform|cat_precision"
    return bool(re.fullmatch(pattern, key.removeprefix("source_").removeprefix("rand_")))


def source(config: Settings, key: str = "file_name") -> tuple[object, Settings]:
    """The file or files at `key`, and the config for their catalog. Patches are made later, for all alike."""
    files, options = config[key], {k: v for k, v in config.items() if k not in PATCHES}
    if isinstance(files, list) and len(files) > 1:
        refuse(config, ("first_row", "last_row", "every_nth"), "{} cannot be used with a list of files.")
        patches = {"npatch", "patch_centers"} & config.keys() or is_set(config.get("patch_col"))
        if config.get("var_method", "shot") != "shot" and not patches:
            options["patch_col"] = "file_number"  # as in corr2, each file is a patch
    return files[0] if isinstance(files, list) and len(files) == 1 else files, options


def catalog(
    config: Settings, key: str = "file_name", cls: type[ExtendedCatalog] = PPCatalog
) -> treecorr.Catalog:
    return cls(*source(config, key), num=int(key.endswith("2")))


def footprints(config: Settings) -> list[Footprint]:
    """No mask, or one, or one for each redshift bin if any key of theirs lists a value for each."""
    if "mask_file" not in config:
        return []
    given = {key: config[key] for key in config.keys() & {"mask_file", *_MASK}}
    lists = {key: value for key, value in given.items() if isinstance(value, list)}
    nbins = len(ranges_of(config["z_edges"])) if "z_edges" in config else 1
    for key, values in lists.items():
        if len(values) not in (1, nbins):
            raise ValueError(
                f"{key} lists {len(values)} values. Give one, or one for each of the bins of z_edges."
            )
    masks = []
    for k in range(max(map(len, lists.values()), default=1)):
        own = given | {key: values[k % len(values)] for key, values in lists.items()}
        masks.append(
            Footprint.from_file(own.pop("mask_file"), **{_MASK[key]: value for key, value in own.items()})
        )
    return masks


def _for_randoms(config: Settings) -> Settings:
    """The config with each key for the randoms alone, such as rand_w_col, in the place of the lenses' own."""
    return config | {
        k[5:]: v for k, v in config.items() if k.startswith("rand_") and k[5:] in _bridge.CATALOG_KEYS
    }


def randoms_for_bins(config: Settings, key: str = "rand_file_name") -> list[PPCatalog | Footprint | None]:
    """As `randoms`, but one for each redshift bin if any key of theirs has a value for each."""
    if "z_edges" not in config:
        refuse(config, ["rand_files_by_bin"], "{} needs z_edges, the edges of the redshift bins.")
        return [randoms(config, key)]
    nbins, theirs = len(ranges_of(config["z_edges"])), _for_randoms(config)
    owns = by_bin({name: theirs[name] for name in theirs.keys() & _bridge.CATALOG_KEYS}, nbins)
    if key == "rand_file_name" and "rand_files_by_bin" in config:
        refuse(config, [key], "Give {} or rand_files_by_bin, not both.")
        files = config["rand_files_by_bin"]
        if not isinstance(files, list) or len(files) != nbins:
            raise ValueError(f"rand_files_by_bin must list one file for each of the {nbins} bins.")
        owns = [own | {key: file} for own, file in zip(owns, files)]
    elif key == "rand_file_name" and key not in config:
        return [*footprints(config)]
    elif key not in config or not owns[0]:
        return [randoms(config, key)]
    shared = {name: value for name, value in theirs.items() if name.removeprefix("rand_") not in owns[0]}
    return [randoms(shared | own, key) for own in owns]


def randoms(config: Settings, key: str = "rand_file_name") -> PPCatalog | Footprint | None:
    """The catalog of randoms at `key`, or else the footprint, or else None."""
    if key not in config:
        return next(iter(footprints(config)), None) if key == "rand_file_name" else None
    files, options = source(_for_randoms(config), key)
    try:
        return PPCatalog(files, options, num=int(key.endswith("2")), is_rand=True)
    except ValueError as error:
        if "is not a column" not in str(error):
            raise
        name = str(error).partition("=")[0]
        raise ValueError(f"{error} Set rand_{name} for the randoms, to 0 if they have none.") from None
