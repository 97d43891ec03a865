"""Every use of TreeCorr's private names. tests/test_bridge.py fails if a release moves one.

A user may set ``treecorr.NNCorrelation`` or ``treecorr.Catalog`` to our class. So code that needs TreeCorr's own at
run time takes it from here.
"""

from .catalogs import (
    CATALOG_KEYS,
    Catalog,
    CatalogBase,
    NoWeightError,
    given_centers,
    known_npatch,
    patch_number,
)
from .correlations import (
    ATTRIBUTES,
    CORRELATION_KEYS,
    PARTNERS,
    SUMS,
    Corr2Hooks,
    Hidden,
    NNCorrelation,
    NNHooks,
    components_of,
    drawing_from,
    empty_result,
    field_variance,
    hidden_of,
    kind_of,
    main_table,
    minimal_config,
    partners_of,
    plain_copy,
    rng_of,
    sep_unit,
    set_hidden,
    set_partners,
    settings_of,
    sums_to_means,
    take_table,
    treecorr_class,
    visited,
    zero_sums,
)
from .engine import Engine, thread_limit, threads_for
