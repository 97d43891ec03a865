"""A covariance from a model, whose power spectra are smooth fits to the measured functions, or to the user's theory.

It is the Gaussian covariance on a flat sky, with the survey's own pair counts (as in Friedrich et al. 2021, MNRAS 508,
3125), plus one non-Gaussian term whose size comes from the patches. docs/method.md, "The model covariance", has more.

A *tracer* is a bin of lenses or of sources. Angles are in radians.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from ..._typing import Array

#: For each kind of function, the order of the Bessel function that gives it from its power spectrum.
_BESSEL_ORDER = {"wtheta": 0, "gammat": 2, "xip": 0, "xim": 4}
#: A spectrum is a sum of Gaussians in ℓ. In angle their widths run between these multiples of the first and last edges.
_NARROWEST, _WIDEST, _PER_DECADE = 0.5, 0.7, 6
#: The sum over ℓ ends where the narrowest has fallen to e⁻¹⁰, and has this many steps to a period at the widest angle.
_LAST_ELL, _STEPS = 20**0.5, 8
#: The non-Gaussian scatter of a function is correlated over this range in ln θ.
_COHERENCE = 1.5
#: Functions of one kind count as alike while the χ² of their differences is within this many times that of chance.
_POOLING = 2
#: Pairs across patches are allowed for up to this share. Beyond it the patches are too small to say more.
_MOST_ACROSS = 0.5


@dataclass(frozen=True, eq=False)
class Function:
    """One measured correlation function."""

    kind: str
    tracers: tuple[int, int]
    xi: Array
    #: For each bin, its share of all the pairs that uniform points on the survey would have; 0 if it has none.
    shares: Array
    #: For each bin, the share of those that lie across two patches.
    across: Array
    #: For w, the share of the Poisson variance that is from pairs of targets, which are 1 + w times as many as by
    #: chance.
    clustered: float = 1.0


@dataclass(frozen=True, eq=False)
class Model:
    """The covariance of some `functions` with the same angular `edges`, laid end to end."""

    functions: Sequence[Function]
    edges: Array
    #: Over (tracers, tracers): the noise power over the area. For one bin of lenses that is one over their number.
    noise: Array
    #: For each tracer, the one whose signal it has. Lenses appear twice, since w and γt may have different randoms.
    same_sky: Array
    #: The covariance of the functions from the patches; and any label noise that `noise` does not hold.
    measured_cov: Array
    label_cov: Array
    #: What the user expects at each point. Where it is NaN, the measured value stands in.
    theory: Array | float = np.nan

    @cached_property
    def _annuli(self) -> Array:
        return np.pi * np.diff(self.edges**2)

    def _area_of(self, function: Function) -> float:
        """A₁A₂ over the area that the function's two tracers have in common. For an auto-correlation that is its area.

        At small angles edges matter least, and a share of the pairs is the annulus over this.
        """
        first_half = slice(0, (len(self._annuli) + 1) // 2)
        return float(self._annuli[first_half].sum() / function.shares[first_half].sum())

    @cached_property
    def _areas(self) -> Array:
        """For each tracer, the area that it covers, from its auto-correlation."""
        areas = np.ones(len(self.noise))
        for function in self.functions:
            if function.tracers[0] == function.tracers[1]:
                areas[function.tracers[0]] = self._area_of(function)
        return areas[self.same_sky]

    @cached_property
    def _overlaps(self) -> Array:
        """For each function, the area that its two tracers have in common."""
        return np.array(
            [self._areas[list(each.tracers)].prod() / self._area_of(each) for each in self.functions]
        )

    @cached_property
    def _scales(self) -> Array:
        """Over (functions, bins): one over the root of the area on which each bin's pairs lie, which edges reduce."""
        areas = np.array([self._areas[list(each.tracers)].prod() * each.shares for each in self.functions])
        return np.where(areas > 0, areas / self._annuli, np.inf) ** -0.5

    @cached_property
    def _shared_sky(self) -> Array:
        """Over (functions, functions): how their correlation falls if one has only a part of the other's area."""
        return np.sqrt(
            np.minimum.outer(self._overlaps, self._overlaps)
            / np.maximum.outer(self._overlaps, self._overlaps)
        )

    @cached_property
    def _widths(self) -> Array:
        low, high = _NARROWEST * (self.edges[0] or self.edges[1] / 2), _WIDEST * self.edges[-1]
        return np.geomspace(low, high, 2 + int(_PER_DECADE * np.log10(high / low)))

    @cached_property
    def _ell(self) -> Array:
        step = 2 * np.pi / self.edges[-1] / _STEPS
        return np.arange(step / 2, _LAST_ELL / self._widths[0], step)

    @cached_property
    def _measure(self) -> Array:
        """ℓ dℓ / 2π."""
        return self._ell * (self._ell[1] - self._ell[0]) / (2 * np.pi)

    @cached_property
    def _kernels(self) -> dict[int, Array]:
        """By its order, the mean of Jₙ(ℓθ) over each annulus, over (bins, ℓ). The integrals of x Jₙ(x) are exact."""
        from scipy.special import j0, j1

        x = np.maximum(np.outer(self.edges, self._ell), 1e-3)
        second = 2 * j1(x) / x - j0(x)
        integrals = {0: x * j1(x), 2: -x * j1(x) - 2 * j0(x), 4: (x - 8 / x) * j1(x) - 8 * second}
        return {
            n: 2 * np.pi * np.diff(each, axis=0) / np.outer(self._annuli, self._ell**2)
            for n, each in integrals.items()
        }

    def _kernel(self, function: Function) -> Array:
        return self._kernels[_BESSEL_ORDER[function.kind]]

    @cached_property
    def _sigmas(self) -> Array:
        """Smooth errors for the fits, over (functions, bins). A bin without pairs has an infinite one."""
        sigmas = np.sqrt(self.measured_cov.diagonal()).reshape(len(self.functions), -1)
        x = np.linspace(-1, 1, sigmas.shape[1])
        for row, function in zip(sigmas, self.functions):
            is_used = (function.shares > 0) & (row > 0)
            line = np.polyfit(x[is_used], np.log(row[is_used]), min(2, is_used.sum() - 1))
            row[:] = np.where(is_used, np.exp(np.polyval(line, x)), np.inf)
        return sigmas

    @cached_property
    def _values(self) -> Array:
        """What the spectra are fitted to, over (functions, bins)."""
        measured = self._pooled()
        return np.where(np.isnan(self.theory), measured.ravel(), self.theory).reshape(measured.shape)

    def _pooled(self) -> Array:
        """Each measured function, drawn toward the mean of its like as far as they agree.

        A covariance that followed each function's own fluctuations would give the low ones more weight, and so bias a
        fitted amplitude low. The factor that is kept of a difference from the mean is 1 − 2 ⟨χ²⟩ / χ², or else 0.
        """
        values = np.array([function.xi for function in self.functions])
        kinds = [
            (each.kind, abs(each.tracers[0] - each.tracers[1]) * (each.kind != "gammat"))
            for each in self.functions
        ]
        for kind in set(kinds):
            rows = [k for k, own in enumerate(kinds) if own == kind]
            weights = np.maximum(self._sigmas[rows] ** -2.0, 1e-100)
            differences = values[rows] - values[rows].mean(axis=0)
            chi2, expected = (
                np.sum(weights * differences**2),
                np.isfinite(self._sigmas[rows]).sum() * (1 - 1 / len(rows)),
            )
            if chi2 > 0 and np.isfinite(self._sigmas[rows]).all():
                values[rows] -= min(_POOLING * expected / chi2, 1) * differences
        return values

    @cached_property
    def _power(self) -> Array:
        """The signal's power over (tracers, tracers, ℓ). Between tracers that were not correlated it is taken as 0.

        Each spectrum is a non-negative least-squares fit, so it is smooth and has one sign. ξ+ and ξ− share theirs.
        That of two lens bins is a multiple of the geometric mean of their own, which follows its noise far less.
        """
        from scipy.optimize import nnls

        gaussians = (
            2 * np.pi * self._widths[:, None] ** 2 * np.exp(-0.5 * np.outer(self._widths, self._ell) ** 2)
        )
        power = np.zeros((len(self.noise), len(self.noise), len(self._ell)))
        autos_first = sorted({each.tracers for each in self.functions}, key=lambda pair: pair[0] != pair[1])
        for a, b in autos_first:
            own = [k for k, function in enumerate(self.functions) if function.tracers == (a, b)]
            is_of_two_lenses = a != b and self.functions[own[0]].kind == "wtheta"
            basis = np.sqrt(power[a, a] * power[b, b])[None] if is_of_two_lenses else gaussians
            design = np.vstack([self._kernel(self.functions[k]) * self._measure @ basis.T for k in own])
            design /= self._sigmas[own].reshape(-1, 1)
            values = (self._values[own] / self._sigmas[own]).ravel()
            fits = {sign: nnls(design, sign * values, maxiter=1000) for sign in ((1,) if a == b else (1, -1))}
            sign = min(fits, key=lambda sign: fits[sign][1])
            a, b = self.same_sky[[a, b]]
            power[a, b] = power[b, a] = sign * fits[sign][0] @ basis
        return self._possible(power[np.ix_(self.same_sky, self.same_sky)])

    @cached_property
    def _noise_power(self) -> Array:
        """Where two tracers share objects, the smaller area is taken to lie inside the larger."""
        return self.noise * np.maximum.outer(self._areas, self._areas)

    def _possible(self, power: Array) -> Array:
        """The nearest spectra whose matrix, with the noise, has no negative eigenvalue at any ℓ."""
        total = np.moveaxis(power, -1, 0) + self._noise_power
        scale = np.sqrt(np.einsum("lii->li", total)) + 1e-100
        scale = scale[:, :, None] * scale[:, None, :]
        eigenvalues, eigenvectors = np.linalg.eigh(total / scale)
        negative = eigenvectors * np.minimum(eigenvalues, 0)[:, None, :] @ eigenvectors.swapaxes(1, 2)
        return power - np.moveaxis(negative * scale, 0, -1)

    @cached_property
    def _smooth(self) -> Array:
        """The functions that the spectra give, over (functions, bins)."""
        return np.array(
            [self._kernel(each) @ (self._measure * self._power[each.tracers]) for each in self.functions]
        )

    def _gaussian_block(self, row: int, column: int) -> Array:
        """The Gaussian covariance between two of the functions.

        Notes
        -----
        For the tracers (a, b) and (c, d), with P the signal's power plus the noise N (eq. 25),

            C_ij = ∫ ℓ dℓ / 2π  J_i(ℓ) J_j(ℓ) (P_ac P_bd + P_ad P_bc) / √(A_i A_j).

        The part with N alone does not converge as a sum. It is diagonal, and is the Poisson noise of the pairs.
        """
        first, second = self.functions[row], self.functions[column]
        (a, b), (c, d), signal, noise = first.tracers, second.tracers, self._power, self._noise_power
        with_signal = np.zeros(len(self._ell))
        for one, two in (((a, c), (b, d)), ((a, d), (b, c))):
            with_signal += signal[one] * signal[two] + signal[one] * noise[two] + noise[one] * signal[two]
        block = self._kernel(first) * (self._measure * with_signal) @ self._kernel(second).T
        return block * np.outer(self._scales[row], self._scales[column]) + np.diag(self._poisson(row, column))

    def _poisson(self, row: int, column: int) -> Array:
        """That diagonal part. Clustered objects have more pairs, and shape noise is in the B modes too."""
        first, second, noise = self.functions[row], self.functions[column], self._noise_power
        if first.kind != second.kind:
            return np.zeros(len(self._annuli))
        (a, b), (c, d) = first.tracers, second.tracers
        factor = np.full(len(self._annuli), 2.0 if first.kind in ("xip", "xim") else 1.0)
        if first.kind == "wtheta" and row == column:
            factor += first.clustered * np.maximum(self._smooth[row], 0)
        pairs = noise[a, c] * noise[b, d] + noise[a, d] * noise[b, c]
        return factor * pairs * self._scales[row] * self._scales[column] / self._annuli

    @cached_property
    def gaussian(self) -> Array:
        count, nbins = len(self.functions), len(self._annuli)
        cov = np.zeros((count, nbins, count, nbins))
        for row, column in combinations_with_replacement(range(count), 2):
            cov[row, :, column] = self._shared_sky[row, column] * self._gaussian_block(row, column)
            cov[column, :, row] = cov[row, :, column].T
        return cov.reshape(count * nbins, -1)

    @cached_property
    def _non_gaussian_shape(self) -> Array:
        """That term, apart from its size. A function's amplitude follows the mean density of its tracers.

        Notes
        -----
        C_ij ∝ ξ_i ξ_j (P_ac + P_ad + P_bc + P_bd) exp(−ln²(θ_i/θ_j) / 2L²), with P at the widest angle's ℓ (eq. 26). A
        lens bin's γt follows its lenses alone, and all the functions of shear follow one density.
        """
        ntracers = len(self.noise)
        power = np.zeros((ntracers + 1, ntracers + 1))
        power[:-1, :-1] = self._power[..., np.searchsorted(self._ell, 1 / self.edges[-1])] + self._noise_power
        power[-1, -1] = 1
        follows = np.zeros((len(self.functions), ntracers + 1))
        for row, function in zip(follows, self.functions):
            tracers = {"wtheta": function.tracers, "gammat": function.tracers[:1]}.get(function.kind, (-1,))
            np.add.at(row, list(tracers), 1)
        log_theta = np.log(self.edges[1:] + self.edges[:-1])
        coherence = np.exp(-0.5 * (np.subtract.outer(log_theta, log_theta) / _COHERENCE) ** 2)
        between_functions = follows @ power @ follows.T * self._shared_sky
        return np.kron(between_functions, coherence) * np.outer(self._smooth, self._smooth)

    @cached_property
    def non_gaussian(self) -> Array:
        """For each kind of function, its size makes the amplitudes' variance that which the patches show.

        Notes
        -----
        Let a share x of the pairs lie across two patches. The jackknife counts their Poisson noise twice, and it misses
        what the two patches have in common. So it gives (1 + x) times the Poisson variance, and (1 − x) times the rest.
        """
        nbins, shape = len(self._annuli), self._non_gaussian_shape
        sums = {function.kind: np.zeros(2) for function in self.functions}
        for k, function in enumerate(self.functions):
            bins = np.flatnonzero(function.shares > 0)
            block, template = np.ix_(k * nbins + bins, k * nbins + bins), self._smooth[k, bins]
            if not template.any():
                continue
            known = self.gaussian[block] + self.label_cov[block]
            fit = np.linalg.solve(known, template)
            expected, found, unit = (
                fit @ cov @ fit for cov in (known, self.measured_cov[block], shape[block])
            )
            poisson = fit**2 @ self._poisson(k, k)[bins]
            across = min(np.average(function.across[bins], weights=np.abs(fit * template)), _MOST_ACROSS)
            found = poisson + (found - (1 + across) * poisson) / (1 - across)
            sums[function.kind] += np.array([found - expected, unit]) * unit / expected**2
        sizes = {kind: max(excess, 0) / unit if unit else 0.0 for kind, (excess, unit) in sums.items()}
        roots = np.repeat([np.sqrt(sizes[function.kind]) for function in self.functions], nbins)
        return shape * np.outer(roots, roots)

    @property
    def cov(self) -> Array:
        """A bin without pairs keeps the variance that was measured."""
        is_empty = np.concatenate([function.shares == 0 for function in self.functions])
        return (
            self.gaussian
            + self.non_gaussian
            + self.label_cov
            + np.diag(self.measured_cov.diagonal() * is_empty)
        )
