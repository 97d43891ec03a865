"""The one set of options that `wtheta`, `tomography`, `plan`, the baselines and the command share."""

import inspect
from collections.abc import Callable, Collection, Sequence
from typing import TYPE_CHECKING, Literal, TypedDict, TypeVar, cast

import treecorr

from .. import _bridge
from .._bridge import CATALOG_KEYS, CORRELATION_KEYS
from .._catalog.arguments import refuse_unknown
from .._catalog.design_choice import KEYWORDS
from .._footprint import Footprint
from .._maps.sky_map import Maps
from .._typing import Array, Communicator, Config, PathLike, Record, Seed

if TYPE_CHECKING:
    from .._learning.scores import Model
    from ..bitweights import AngularWeights

F = TypeVar("F", bound=Callable[..., object])


class CountOptions(TypedDict, total=False):
    """The options of one correlation: TreeCorr's, our own, and those for bit weights."""

    min_sep: float
    max_sep: float
    nbins: int
    bin_size: float
    sep_units: str
    bin_type: Literal["Log", "Linear", "TwoD"]
    bin_slop: float
    angle_slop: float
    brute: bool | int
    metric: str
    min_rpar: float
    max_rpar: float
    period: float
    xperiod: float
    yperiod: float
    zperiod: float
    var_method: Literal["shot", "jackknife", "sample", "bootstrap", "marked_bootstrap"]
    cross_patch_weight: Literal["simple", "mean", "match", "geom"]
    num_bootstrap: int
    num_threads: int
    split_method: str
    min_top: int
    max_top: int
    precision: int
    verbose: int
    log_file: str
    output_dots: bool
    normalization: Literal["treecorr", "distinct"]
    engine: Literal["trees", "auto", "direct"]
    correction: Literal["full", "cross", "blend"]
    weighting: Literal["pip", "iip"]
    nmu: int
    npi: int
    pi_max: float
    angular_weights: "AngularWeights | PathLike"
    parent: treecorr.Catalog | PathLike
    angular_bins: Sequence[float]


class Options(CountOptions, total=False):
    """The options of a whole measurement. Each may be a keyword argument, or a key of the config.

    Other Parameters
    ----------------
    min_sep, max_sep, nbins, sep_units, var_method, ...
        Any option of ``treecorr.NNCorrelation``, and the ``correction``, ``engine`` and ``normalization`` of
        `PPNNCorrelation`.
    npatch : int, optional
        Patches for data and randoms alike, unless one of them brings its own. With patches the covariance
        defaults to the jackknife with ``cross_patch_weight="match"``; without, to shot and label noise.
    patch_centers : array or path, optional
        The centers of those patches.
    kmeans_init, kmeans_alt
        How new patches are made, as in ``treecorr.Catalog``.
    footprint : Footprint, optional
        Cuts both the data and a catalog of randoms. A list has one for each bin.
    mask_counts : {"randoms", "exact"}
        Whether DR and RR come from randoms that are drawn from a footprint, or from the footprint itself. "exact" adds
        no noise, and chooses the small ``bin_slop`` that DD then needs. Use it with ``engine="auto"``.
    maps : dict or path, optional
        Maps of observing conditions, against which the selection is weighted. Give each by its name, as a HEALPix
        array, a ``HealSparseMap`` or a file. Or give it as a dict of ``file_name`` or ``values`` and the options of
        `Footprint`. A path is a folder of maps, or one of TXPipe's files of maps.
    map_model : scikit-learn regressor, optional
        Predicts the density from the maps. The default is a cubic in each, of which only the useful terms are kept.
    population : {"targets", "selection"}
        Whose clustering is measured: that of the true targets, or that of the selection's galaxies under even
        conditions.
    pattern_rms : float, optional
        With "selection": the rms of the pattern that you expect the maps to miss, in place of the default prior.
    nrandoms : int, optional
        How many to draw from a footprint. The default is five for each object, and at least 50,000.
    rr_randoms : catalog or int, optional
        Separate randoms for RR, or how many to draw for it. A list where each bin has its own randoms.
    rr : NNCorrelation, optional
        An RR that was already counted, on the same bins and patches.
    cache_dir : path, optional
        Keeps each finished count, and reuses any whose catalogs, patches and binning match.
    nn_statistic : {"compensated", "simple"}
        Landy-Szalay, or DD/RR - 1.
    comm, low_mem, patch_method
        As in ``process``.
    progress : bool, optional
        Whether long counts show a bar. By default they do on a terminal.
    rng : int or Generator
        Draws the randoms, patches and bootstraps. The default is a fixed seed, so that runs repeat.
    """

    npatch: int | None
    patch_centers: Array | PathLike | None
    kmeans_init: Literal["tree", "random", "kmeans++"]
    kmeans_alt: bool
    footprint: Footprint | PathLike | Sequence[Footprint] | None
    mask_counts: Literal["randoms", "exact"]
    maps: Maps | None
    map_model: "Model | None"
    population: Literal["targets", "selection"]
    pattern_rms: float | None
    nrandoms: int | None
    rr_randoms: treecorr.Catalog | Sequence[treecorr.Catalog] | int | None
    rr: treecorr.NNCorrelation | None
    cache_dir: PathLike | None
    nn_statistic: Literal["compensated", "simple"]
    comm: Communicator | None
    low_mem: bool | float
    patch_method: Literal["global", "local"]
    progress: bool | None
    rng: Seed


DEFAULTS: Options = {
    "npatch": None,
    "patch_centers": None,
    "kmeans_init": "tree",
    "kmeans_alt": False,
    "footprint": None,
    "mask_counts": "randoms",
    "maps": None,
    "map_model": None,
    "population": "targets",
    "pattern_rms": None,
    "nrandoms": None,
    "rr_randoms": None,
    "rr": None,
    "cache_dir": None,
    "nn_statistic": "compensated",
    "comm": None,
    "low_mem": False,
    "patch_method": "global",
    "progress": None,
    "rng": 0,
}


#: The keys that change what a catalog holds. Positions and units are left out, since arrays need none of them.
CATALOG_OPTIONS = {
    *(
        key
        for key in CATALOG_KEYS
        if key.startswith(("flip_", "w_", "wpos_", "flag_")) or key.endswith("_flag")
    ),
    *("first_row", "last_row", "every_nth", "label_prob"),
    *(key for key in KEYWORDS.config_keys if not key.startswith("z_spec")),  # `redshift_bins` renames those.
}


def resolve(config: Config | None, keywords: Config, count_keys: Collection[str]) -> tuple[Options, Record]:
    """The measurement's own options with their defaults, and the config for its correlations.

    `count_keys` are those that the class of the correlations adds to TreeCorr's.
    """
    refuse_unknown(keywords, {*CORRELATION_KEYS, *count_keys, *DEFAULTS})
    given = {
        key: value
        for key, value in {**(config or {}), **keywords}.items()
        if key in DEFAULTS and value is not None
    }
    options = cast(Options, {**DEFAULTS, **given})
    if options["nn_statistic"] not in ("compensated", "simple"):
        raise ValueError(f"nn_statistic must be compensated or simple, not {options['nn_statistic']!r}.")
    if options["mask_counts"] not in ("randoms", "exact"):
        raise ValueError(f"mask_counts must be randoms or exact, not {options['mask_counts']!r}.")
    if options["patch_method"] not in ("global", "local"):
        raise ValueError(f"patch_method must be global or local, not {options['patch_method']!r}.")
    if options["rr"] is not None and (
        options["rr_randoms"] is not None or not isinstance(options["rr"], _bridge.NNCorrelation)
    ):
        raise TypeError("rr must be a counted NNCorrelation, and takes the place of rr_randoms.")
    return options, {
        **(config or {}),
        **{key: value for key, value in keywords.items() if key not in DEFAULTS},
    }


def shows_options(function: F) -> F:
    """Have ``help`` list the `Options` of a function that takes ``**options``."""
    signature = inspect.signature(function)
    *named, rest = signature.parameters.values()
    shared = [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Options.__annotations__[name]
        )
        for name, default in DEFAULTS.items()
    ]
    vars(function)["__signature__"] = signature.replace(parameters=[*named, *shared, rest])
    if function.__doc__ and Options.__doc__:  # Python's -OO strips them.
        section = inspect.cleandoc(Options.__doc__).partition("\n\n")[2]
        function.__doc__ = f"{inspect.cleandoc(function.__doc__)}\n\n{section}"
    return function
