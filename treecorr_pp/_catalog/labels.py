"""Reading the labels of a catalog, so that "no spectrum" never passes for one.

Every message ends in an argument that the user can copy.
"""

import ast
import hashlib
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.hashing import MODULUS, row_hashes, text_hashes
from .._core.sampling import leaks
from .._core.sampling.designs import Design, LabelDesign
from .._reading.column import Column
from .._reading.expressions import Evaluated
from .._reading.inputs import Inputs
from .._reading.sentinels import sentinels_in, weight_sentinel
from .._reading.standard import bin_numbers, in_range
from .._reading.units import converted
from .._typing import Array
from .._warnings import LeakWarning

#: Redshifts outside this range can only be sentinels for a missing one.
_REDSHIFTS = -0.5, 50
_NAME_THE_STARS = "If they are stars, say so with star, as in star_eval=\"SPECTYPE == 'STAR'\"."


@dataclass(frozen=True, eq=False)
class LabelReader:
    """Reads some `rows` of the `inputs`, of which only the `used` ones, those with weight, are judged."""

    inputs: Inputs
    rows: slice
    used: Array

    @property
    def z_range(self) -> tuple[float, float] | None:
        """For a tomographic bin, "noisy" and "truth" are redshifts, and the targets lie in this range."""
        return self.inputs.options.get("_z_range")

    def _read(self, name: str, as_written: bool = False) -> Evaluated:
        return self.inputs.read(name, self.rows, ~self.used, as_written=as_written)

    def _called(self, name: str) -> str:
        """The user's name for one of our columns."""
        return {"noisy": "z_phot", "truth": "z_spec"}.get(name, name) if self.z_range else name

    def described(self, name: str) -> str:
        """The same, with the name that the column has in its table."""
        key = self.inputs.options.get(f"{name}_col")
        return self._called(name) + ("" if key is None else f" (column {key!r})")

    def refuse(self, bad: Array, name: str, column: Column, advice: str) -> None:
        """Raise for the first object with weight that is `bad`."""
        rows = np.flatnonzero(bad & self.used)
        if not len(rows):
            return
        row = int(rows[0])
        value = (
            "missing" if column.incomplete[row] and column.values.dtype.kind != "f" else column.values[row]
        )
        more = f" (and {len(rows) - 1} more rows)" if len(rows) > 1 else ""
        raise ValueError(f"{self.described(name)} is {value!s} in {column.locate(row)}{more}. {advice}")

    def _numeric(self, name: str) -> Column:
        column = self._read(name).column.numeric(~self.used)
        return converted(column, "") if column.is_quantity else column

    def noisy(self) -> Array:
        column = self._numeric("noisy")
        noisy = column.numbers() if self.z_range is None else in_range(column, self.z_range).astype(float)
        self.refuse(
            np.isnan(noisy), "noisy", column, "Every object needs a noisy label, not NaN; 0 is a safe guess."
        )
        self.refuse((noisy < 0) | (noisy > 1), "noisy", column, "It must be in [0, 1].")
        return np.where(self.used, noisy, 0)

    def photo_z_bins(self) -> Array:
        """For a redshift bin: which of all the bins each photo-z is in, from 1, or 0 for none."""
        return bin_numbers(self._numeric("noisy"), self.inputs.options["_z_edges"])

    def photo_z_leaks(self, z_spec: Array) -> tuple[str, ...]:
        """For a redshift bin: warn if the photo-z are the spectroscopic ones, and return what was said."""
        is_labeled = ~np.isnan(z_spec)
        if is_labeled[self.used].all() or not leaks.copies_redshifts(
            self._numeric("noisy").numbers(), z_spec
        ):
            return ()
        message = f"{self.described('noisy')} equals z_spec for many labeled objects. {leaks.ADVICE}"
        self.inputs.warn(message, LeakWarning)
        return (message,)

    def noisy_w(self, noisy: Array) -> Array:
        """An object that was not selected may lack it."""
        column = self._numeric("noisy_w")
        weights = column.numbers()
        is_valid = np.isfinite(weights) & (weights >= 0)
        self.refuse(
            ~is_valid & (noisy > 0), "noisy_w", column, "Every selected object needs a weight of 0 or more."
        )
        if (sentinel := weight_sentinel(weights[is_valid & self.used & (noisy > 0)])) is not None:
            self.inputs.warn(
                f"{self.described('noisy_w')} is {sentinel:g} for some selected objects, which looks like a mark for a "
                "missing value, but it is used as a weight. Give those objects a noisy_w of 1."
            )
        return np.where(is_valid & self.used, weights, 0)

    @cached_property
    def _marked(self) -> tuple[Array, Array]:
        """Where `labeled` is True, and where it rests on a missing value."""
        if not self.inputs.has("labeled"):
            return self.used, self.used
        if "labeled" in self.inputs.arrays and self.inputs.arrays["labeled"].values.ndim == 0:
            return self.used & (self.inputs.arrays["labeled"].flattened().numbers() == 1), np.zeros_like(
                self.used
            )
        evaluated = self._read("labeled")
        column = evaluated.column.numeric(~self.used)
        self.refuse(
            ~np.isin(column.values, (0, 1)) & ~column.missing, "labeled", column, "It must be True or False."
        )
        return self.used & (column.values == 1), evaluated.from_missing

    def _from_spectrum(self, name: str, needed: Array) -> tuple[Evaluated, Column]:
        """What a spectrum says in the `needed` rows. It is missing where it rests on a blank, or has no spectrum."""
        marked, unsure = self._marked
        evaluated = self.inputs.read(name, self.rows, ~needed)
        column, has_spectrum = evaluated.known(vouched=marked & ~unsure), self.inputs.has_spectrum(self.rows)
        reads_spectra = any(table is self.inputs.joined for table, _ in self.inputs.columns_of(name))
        if has_spectrum is not None and (reads_spectra or name == "star"):
            column = column.without(~has_spectrum)
        return evaluated, column.numeric(~needed)

    @cached_property
    def stars(self) -> Array:
        """The labeled objects whose spectrum is no galaxy's. They are contaminants, whatever `truth` says."""
        marked = self._marked[0]
        if not self.inputs.has("star"):
            return np.zeros_like(marked)
        column = self._from_spectrum("star", marked)[1]
        self.refuse(
            marked & ~np.isin(column.values, (0, 1)) & ~column.missing,
            "star",
            column,
            "It must be True or False.",
        )
        return marked & (column.values == 1)

    def _refuse_blanks(self, blank: Array, column: Column) -> None:
        """Refuse objects that have no `truth`, though `labeled` says that they do."""
        has_spectrum, joined = self.inputs.has_spectrum(self.rows), self.inputs.joined
        if has_spectrum is not None and joined is not None and (blank & ~has_spectrum).any():
            row = range(self.inputs.nrows)[self.rows][int(np.argmax(blank & ~has_spectrum))]
            message = (
                f"labeled is True in row {row + 1} of the catalog, which has no spectrum in {joined.name}."
            )
            for table, key in self.inputs.columns_of("labeled"):
                if table is not joined and joined.has(key):
                    message += (
                        f" Both tables have {key}, and it was read from the catalog. For that of the spectra, write "
                        f'truth_file["{key}"] in labeled_eval.'
                    )
            raise ValueError(message)
        advice = f"It is missing, but labeled is True. If such spectra failed, make labeled False. {_NAME_THE_STARS}"
        self.refuse(blank, "truth", column, advice)

    def _warn_of_blanks(self, blank: Array, evaluated: Evaluated) -> None:
        """A spectrum without a redshift may have failed, or be of a star. To drop the stars would bias the result."""
        if self.inputs.has("star") or not blank.any():
            return
        has_spectrum = self.inputs.has_spectrum(self.rows)
        if (
            has_spectrum is None
        ):  # In one table, a column that most of these objects lack must be from the spectra.
            gaps = [column.incomplete for column in evaluated.inputs.values()]
            has_spectrum = np.any(
                [np.zeros_like(blank), *(~gap for gap in gaps if gap[blank].mean() > 0.5)], axis=0
            )
        if (blank & has_spectrum).any():
            self.inputs.warn(
                f"Some objects have a spectrum, but their {self._called('truth')} rests on a blank, so they count as "
                f"not observed. {_NAME_THE_STARS} If their spectra failed, make labeled False for them."
            )

    def truth(self) -> Array:
        """0 or 1, and NaN without a spectrum."""
        marked, unsure = self._marked
        needed = marked & ~self.stars
        evaluated, column = self._from_spectrum("truth", needed)
        self._refuse_blanks(needed & column.missing & ~unsure, column)
        labeled = needed & ~column.missing
        if self.z_range is None:
            truth = column.numbers()
            self._refuse_sentinels(
                labeled & ~np.isin(truth, (0, 1)), evaluated, "It must be 0, 1 or missing (NaN)."
            )
        else:
            truth = in_range(column, self.z_range).astype(float)
            impossible = (column.values <= _REDSHIFTS[0]) | (column.values >= _REDSHIFTS[1])
            self._refuse_sentinels(labeled & impossible, evaluated, "That is no redshift.")
        if self.z_range is not None or "truth_eval" in self.inputs.options:
            self._warn_of_sentinels(evaluated, labeled)
            self._warn_of_blanks(needed & column.missing, evaluated)
        return np.select([self.stars, labeled], [0.0, truth], np.nan)

    def z_spec(self, truth: Array) -> Array:
        """The redshifts of the labeled objects. Those that are not targets may lack one, and stars have none."""
        name, labeled = "truth" if self.z_range else "z_spec", ~np.isnan(truth) & ~self.stars
        column = self._from_spectrum(name, labeled)[1]
        z = column.numbers()
        is_redshift = (z > _REDSHIFTS[0]) & (z < _REDSHIFTS[1])
        self.refuse((truth == 1) & ~is_redshift, name, column, "Every labeled target needs its redshift.")
        sentinels = [] if self.z_range else sentinels_in(column, labeled & is_redshift, vouched=True).tolist()
        if sentinels:  # Those of a tomographic bin were looked for in `truth`.
            listed = " or ".join(f"{sentinel:g}" for sentinel in sentinels)
            self.inputs.warn(
                f"z_spec is {listed} for some labeled objects, and these count "
                "as redshifts in n(z). If that means no spectrum, make their truth NaN; if only the redshift of a "
                "contaminant is unknown, make its z_spec NaN."
            )
        return np.where(labeled & is_redshift, z, np.nan)

    def _unlabeling(self, reference: str, values: Array) -> str:
        """The argument that takes the label from the rows in which `reference` has one of these `values`."""
        options, name = self.inputs.options, self._called("truth")
        if "truth" in self.inputs.arrays:
            test = (
                f"{name} == {values[0]!s}"
                if len(values) == 1
                else f"np.isin({name}, [{', '.join(map(str, values))}])"
            )
            if self.inputs.has("labeled"):
                return f"labeled=labeled & ~({test})"
            return f"{name}=np.where({test}, np.nan, {name})"
        tests = [f"{reference} != {value!s}" for value in values]
        if "labeled_eval" in options:
            tests.insert(0, f"({options['labeled_eval']}) == 1")
        elif "labeled_col" in options:
            tests.insert(0, f"{next(iter(self._read('labeled').inputs))} == 1")
        expression = tests[0] if len(tests) == 1 else " & ".join(f"({test})" for test in tests)
        if "labeled" in self.inputs.arrays:
            return f"a labeled that is False unless {expression}"
        return f"labeled_eval={expression!r}" + (
            " in place of labeled_col" if "labeled_col" in options else ""
        )

    def _refuse_sentinels(self, bad: Array, evaluated: Evaluated, rule: str) -> None:
        if not bad.any():
            return
        column = evaluated.column.numeric(~bad)
        values, advice = np.unique(column.values[bad]), rule
        if len(values) <= 4:
            expression = self.inputs.options.get("truth_eval")
            reference = next(iter(evaluated.inputs)) if expression is None else f"({expression})"
            listed = " or ".join(map(str, values))
            advice += f" If {listed} means no spectrum, pass {self._unlabeling(reference, values)}."
        self.refuse(bad, "truth", column, advice)

    def _warn_of_sentinels(self, evaluated: Evaluated, labeled: Array) -> None:
        """Look for sentinels in what went into the labels, apart from numbers that the user's expressions name."""
        options, vouched = self.inputs.options, self.inputs.has("labeled")
        named = _numbers_in(f"{options.get('truth_eval', '')} {options.get('labeled_eval', '')}")
        if not vouched:
            named.discard("0")  # z > 0 does not say what z = 0 means
        for reference, column in evaluated.inputs.items():
            sentinels = sentinels_in(column.typed(~labeled), labeled, vouched=vouched)
            sentinels = sentinels[[f"{sentinel:g}" not in named for sentinel in sentinels]]
            if len(sentinels):
                name = self._called("truth") if "truth" in self.inputs.arrays else reference
                self.inputs.warn(
                    f"{name} is {' or '.join(map(str, sentinels))} for some objects, and these count as true labels. "
                    f"If that means no spectrum, pass {self._unlabeling(reference, sentinels)}."
                )

    def chance(self, truth: Array) -> Array:
        given = self.inputs.arrays.get("label_prob")
        is_one_number = given is not None and given.values.ndim == 0
        column = (
            given.flattened().take(np.zeros(len(self.used), int))
            if given and is_one_number
            else self._numeric("label_prob")
        )
        chance = column.numbers()
        self.refuse(~((chance >= 0) & (chance <= 1)), "label_prob", column, "It must be in [0, 1] for all.")
        self.refuse((chance == 0) & ~np.isnan(truth), "label_prob", column, "That object has a label.")
        return np.where(self.used, chance, 1)

    def strata(self) -> tuple[Array, dict[float, str]]:
        return self._categories("strata", self.used, "Every object needs a stratum.")

    def fields(self, truth: Array) -> tuple[Array, dict[float, str]]:
        """NaN for the objects without a spectrum."""
        labeled = ~np.isnan(truth)
        if not labeled.any():
            return np.full(len(truth), np.nan), {}
        keys, names = self._categories("spec_field", labeled, "Every spectrum needs the name of its field.")
        return np.where(labeled, keys, np.nan), names

    def _categories(self, name: str, needed: Array, advice: str) -> tuple[Array, dict[float, str]]:
        """A number for each stratum or field, which is the same in every chunk of rows, and the name behind each."""
        column = self._read(name, as_written=True).column
        if column.values.ndim != 1:
            raise ValueError(f"{column.name} must hold one name or number for each object.")
        self.refuse(column.missing & needed, name, column, advice)
        names, where = np.unique(
            np.where(needed, column.values, column.values[needed.argmax()]), return_inverse=True
        )
        keys = [stratum_key(name) for name in names.tolist()]
        return np.array([key for key, _ in keys])[where], dict(keys)

    def ids(self) -> Array:
        """A hash of each ID, which is the same for the integer 7 and the text "7"."""
        column = self._read("id", as_written=True).column
        if column.values.ndim != 1:
            raise ValueError(f"{column.name} must hold one ID for each object.")
        if column.is_text:  # Cell by cell, so that every chunk of rows hashes alike.
            cells = column.texts()
            is_number = np.strings.isdecimal(cells) & (np.strings.str_len(cells) < 20)
            is_number &= ~np.strings.startswith(cells, "0") | (cells == "0")
            numbers = np.where(is_number, cells, "0").astype(np.uint64)
            return np.where(is_number, row_hashes(numbers), text_hashes(cells))
        values = np.nan_to_num(column.values)
        is_whole = (values % 1 == 0) if values.dtype.kind == "f" else True
        hashes = np.where(is_whole, row_hashes(values.astype(np.int64).view(np.uint64)), row_hashes(values))
        return np.where(column.missing, np.uint64(0), hashes)

    def bits(self, name: str) -> Array:
        """Bit words in their stored width, or booleans."""
        column = self._read(name).column.typed(~self.used)
        self.refuse(column.incomplete, name, column, "Every object needs its bits, with no missing values.")
        return column.values


def _as_number(name: str) -> str | int | float:
    """Text that is a number as Python would print it. So 1 and 1.0 are one stratum, but 1.1 and 1.10 are two."""
    for kind in (int, float):
        with suppress(ValueError):
            if str(kind(name)) == name:
                return kind(name)
    return name


def stratum_key(given: str | float) -> tuple[float, str]:
    """The number that stands for a stratum, and its name as messages show it."""
    name = (
        _as_number(given)
        if isinstance(given, str)
        else given.item()
        if isinstance(given, np.generic)
        else given
    )
    if isinstance(name, str) or (isinstance(name, int) and abs(name) >= MODULUS):
        return float(int.from_bytes(hashlib.sha256(str(name).encode()).digest()[:6], "big")), repr(name)
    return float(name), repr(name)


def as_given(keys: Array, names: Mapping[float, str]) -> Array:
    """The user's own names or numbers for a column of strata or fields. NaN stays, or becomes empty text."""
    unique, where = np.unique(keys, return_inverse=True)
    given = [ast.literal_eval(names[key]) for key in unique[~np.isnan(unique)].tolist()]
    missing = "" if any(isinstance(name, str) for name in given) else np.nan
    return np.array(given + [missing] * (len(unique) - len(given)))[where]


def _numbers_in(expression: str) -> set[str]:
    """The numbers that an expression compares something with."""
    return {f"{float(number):g}" for number in re.findall(r"[<>=] *(-?\d+\.?\d*(?:e[+-]?\d+)?)", expression)}


def warn_if_all_labeled(inputs: Inputs, design: Design) -> None:
    """Every object labeled is what a comparison with missing redshifts gives, so the user must say so."""
    if not isinstance(design, LabelDesign) or inputs.has("labeled"):
        return
    if design.labels < design.objects or not design.may_miss_labels:
        return
    inputs.warn(
        f"All {design.objects:,} objects count as labeled, so the label noise is zero. If some have no spectrum, their "
        "true label must be NaN or masked, which a comparison such as z_spec > 0.6 loses: mark the spectra with "
        "labeled. If all do have one, pass labeled=True (in a config, labeled_eval: True)."
    )
