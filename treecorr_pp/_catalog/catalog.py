"""The catalog of noisy and true labels."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import treecorr
from numpy.typing import ArrayLike

from .._core.sampling.calibration import recalibrate
from .._core.sampling.designs import Design, LabelDesign
from .._footprint import Footprint
from .._threads import allowed_threads
from .._typing import Array, Config, Seed
from .._warnings import UncorrectedWarning, warn
from .base import ExtendedCatalog, bare_sample, contents_of, sample_of
from .derived import with_columns
from .design_choice import KEYWORDS, check_options, fitted_to_objects, read_labels, with_new_leaks
from .features import given_features, hold_features
from .row_sources import UserInput
from .unmatched_spectra import with_missed_objects

if TYPE_CHECKING:
    from .._learning.scores import Model


class PPCatalog(ExtendedCatalog):
    """A ``treecorr.Catalog`` of every detected object, with a noisy label for each and a true one for some.

    It takes all the arguments of ``treecorr.Catalog``. Each per-object argument below also has the forms
    ``*_col``, ``*_eval`` and ``*_ext`` for files. Without labels it is an ordinary catalog.

    Parameters
    ----------
    file_name : path, astropy Table, DataFrame, dict of arrays, or a list of these, optional
    config : dict, optional
        Options for the catalog. Unrelated keys are skipped.
    noisy : array
        In [0, 1]: the classifier's label or probability. Objects with 0 belong in the catalog too.
    truth : array
        0 or 1; NaN or masked where there is no spectrum.
    labeled : array of bool or True, optional
        Marks the objects whose `truth` is to be used. True says that every object has a spectrum.
    star : array of bool, optional
        Marks the objects whose spectrum is of a star, or of anything else that is no galaxy. Each is a labeled
        contaminant, and needs neither `truth` nor `z_spec`.
    strata, label_prob, label_bits : array, optional
        The label design, at most one: each object's stratum, its independent chance of a label, or its
        fiber-assignment bits (with ``nrealizations`` and ``noffset``). The default is a simple random sample.
        `label_prob` may be one number for all. ``label_prob="fit"`` estimates the chances from the `features` and
        the selection.
    spec_field : array, optional
        If the spectra are from a few fields, the name of each one's field. It may be empty for the other objects.
        `strata` or `label_prob` then say how they were chosen inside the fields. w(θ) needs ``correction="blend"``.
    trust_noisy : bool, optional
        Take the noisy label as true where the design gives no labels, instead of raising.
    id : array, optional
        Each object's ID, to join a ``truth_file`` and to say which objects two catalogs share.
    noisy_w : array, optional
        The weights of the selection, such as those fitted to remove its systematics. The default is `w`, which
        is for what applies to the true targets.
    z_spec : array, optional
        The redshift of each labeled object, for the targets' `redshift_distribution`.
    features : array, dict or table, optional
        Magnitudes, colours, depth or seeing, over (objects, features), for `learned` and the design test. Values
        may be missing, and a column may hold vectors or text. For a file, list columns or expressions as
        ``feature_cols``.
    parent_size : int, or dict by stratum, optional
        The number of detected objects, if the catalog holds only the selected and the labeled ones. The spectra of
        a ``truth_file`` that are not in the catalog then join it, and `noisy` defaults to 1 for its own rows.
    **kwargs
        TreeCorr's arguments, and those that join a ``truth_file``; see docs/input.md.
    """

    _keywords = KEYWORDS
    _check_options = staticmethod(check_options)
    _read_extra = staticmethod(read_labels)

    def __init__(
        self,
        file_name: object = None,
        config: Config | None = None,
        *,
        noisy: ArrayLike | None = None,
        truth: ArrayLike | None = None,
        labeled: ArrayLike | None = None,
        star: ArrayLike | None = None,
        strata: ArrayLike | None = None,
        label_prob: ArrayLike | None = None,
        label_bits: ArrayLike | None = None,
        spec_field: ArrayLike | None = None,
        trust_noisy: bool | None = None,
        id: ArrayLike | None = None,
        noisy_w: ArrayLike | None = None,
        features: ArrayLike | Mapping[str, ArrayLike] | None = None,
        z_spec: ArrayLike | None = None,
        parent_size: int | Mapping[str, int] | Mapping[int, int] | None = None,
        **kwargs: Any,
    ) -> None:
        if label_prob is None and not kwargs.get("is_rand"):
            label_prob = (config or {}).get("label_prob")
        if isinstance(label_prob, str):
            if label_prob.lower() != "fit":
                raise ValueError(
                    f'label_prob must be an array, a number or "fit", not {label_prob!r}. For a column, use '
                    "label_prob_col."
                )
            label_prob, kwargs["_fit_chances"] = None, True
        if features is not None:
            features, kwargs["_feature_names"] = given_features(features)
        kwargs |= {
            "noisy": noisy,
            "truth": truth,
            "labeled": labeled,
            "star": star,
            "id": id,
            "noisy_w": noisy_w,
            "features": features,
            "z_spec": z_spec,
        }
        kwargs |= {
            "strata": strata,
            "label_prob": label_prob,
            "label_bits": label_bits,
            "spec_field": spec_field,
        }
        super().__init__(file_name, config, trust_noisy=trust_noisy, parent_size=parent_size, **kwargs)

    def _start(self, source: UserInput) -> None:
        hold_features(source.inputs)
        if "parent_size" in source.inputs.options and source.inputs.joined is not None:
            contents, arguments = with_missed_objects(source)
            self._open(contents, None, arguments)
        else:
            super()._start(source)

    def _count_design(self, design: Design) -> None:
        design, columns = fitted_to_objects(design, bare_sample(self, design), self._contents.columns)
        self._contents = replace(self._contents, columns=dict(columns))
        super()._count_design(design)

    @property
    def noisy(self) -> Array | None:
        """The noisy label of each object."""
        return contents_of(self).columns.get("noisy")

    @property
    def truth(self) -> Array | None:
        """The true label of each object, NaN where there is none."""
        return contents_of(self).columns.get("truth")

    @property
    def labeled(self) -> Array | None:
        """Whether each object has a true label."""
        return None if self.truth is None else ~np.isnan(self.truth)

    @property
    def label_prob(self) -> Array | None:
        """Each object's chance of a label, under any design."""
        sample = sample_of(self)
        if sample.truth is not None and sample.chance is None and isinstance(sample.design, LabelDesign):
            return np.full(len(sample), sample.design.labels / sample.design.objects)
        return sample.chance

    @property
    def features(self) -> Array | None:
        """The (objects, features) values, NaN where missing."""
        return contents_of(self).columns.get("features")

    def getNField(self, **kwargs: Any) -> treecorr.NField:
        """TreeCorr's tree of all the objects, whatever their labels."""
        is_counted, checks_made = "min_size" in kwargs, contents_of(self).checks_made  # k-means passes none.
        if is_counted and self.noisy is not None and "counted by TreeCorr" not in checks_made:
            message = (
                "TreeCorr's own classes skip the labels of a PPCatalog, and count every detected object. Use "
                "PPNNCorrelation, PPNGCorrelation or PPNKCorrelation in place of the class of the same name."
            )
            warn(UncorrectedWarning(message))
            checks_made.add("counted by TreeCorr")
        return super().getNField(**kwargs)

    def calibrated(
        self,
        method: str = "linear",
        *,
        folds: int | None = None,
        training: "PPCatalog | None" = None,
        floor: float = 0.0,
        keep_given: bool = True,
        rng: Seed = 0,
    ) -> "PPCatalog":
        """Fit the noisy label to the true one, which lowers the label noise.

        Parameters
        ----------
        method : {"linear", "isotonic", "platt"}
        folds : int, optional
            Cross-fit: split the objects at random, and predict each part from the labels of the others.
            The default is 1 (one fit to all the labels) for "linear", and 5 otherwise.
        training : PPCatalog, optional
            Fit to the labels of this separate catalog instead, which keeps the estimate exactly unbiased.
        floor : float
            Predictions below this become 0, as in `learned`.
        keep_given : bool
            Whether the naive estimate, purity and completeness stay those of the label that was given, which takes
            one more count of DD and of DR. If not, they are those of the fitted label. `xi` is the same.
        rng : int or Generator
            Draws the folds.

        Returns
        -------
        PPCatalog
            The same objects, with `noisy` replaced by the fitted prediction of `truth`.
        """
        held_out = None if training is None else sample_of(training)
        return self._refitted(recalibrate(sample_of(self), method, folds, held_out, floor, rng), keep_given)

    def _refitted(self, noisy: Array, keep_given: bool, design: Design | None = None) -> "PPCatalog":
        given = {"given": sample_of(self).selection} if keep_given else {}
        return with_columns(self, design, noisy=noisy, **given)

    def learned(
        self,
        model: "Model | None" = None,
        *,
        folds: int = 5,
        floor: float = 0.1,
        keep_given: bool = True,
        rng: Seed = 0,
        num_threads: int | None = None,
        progress: bool = True,
    ) -> "PPCatalog":
        """Predict the true label from the `features` and the given label, which lowers the label noise.

        Parameters
        ----------
        model : scikit-learn estimator, optional
            A classifier or regressor, of which copies are fitted. The columns of its input are the given label,
            the features, and any ``noisy_w / w``. The default is gradient boosting, which falls back on the linear
            calibration where the features do not help.
        folds : int
            Each part of the objects is predicted from the labels of the others. With patches, parts are whole patches.
        floor : float
            Predictions below this become 0. That leaves the estimate unbiased, and those objects out of the trees.
        keep_given : bool
            As for `calibrated`.
        rng : int or Generator
            Draws the folds, and seeds a model that has no seed.
        num_threads : int, optional
            The most that a large catalog may use. The default is ``OMP_NUM_THREADS``, or the CPUs of this process.
        progress : bool
            Whether to show a bar once learning has taken some seconds.

        Returns
        -------
        PPCatalog
            As from `calibrated`.
        """
        from .._learning.scores import learn  # scikit-learn takes a while to import

        sample, patch = sample_of(self), self.patch if np.ndim(self.patch) else None
        scores, leaks = learn(sample, patch, model, folds, floor, rng, allowed_threads(num_threads), progress)
        assert isinstance(sample.design, LabelDesign)
        return self._refitted(scores, keep_given, with_new_leaks(sample.design, leaks))


def default_nrandoms(nrows: int) -> int:
    return max(5 * nrows, 50_000)


def draw_randoms(footprint: Footprint, n: float, rng: np.random.Generator) -> PPCatalog:
    if not n >= 2:
        raise ValueError(f"The number of randoms must be at least 2, not {n}.")
    ra, dec = footprint.randoms(int(n), rng)
    return PPCatalog(ra=ra, dec=dec, ra_units="deg", dec_units="deg")
