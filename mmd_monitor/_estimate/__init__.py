"""`Estimate`: MMD² and its variance, computed from twelve kernel sums (Zhong et al., section 3.1)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from .._common.checks import check_number

_SQUARED = ("first_order", "second_order", "_tau_x", "_tau_y", "_generated")


@dataclass(frozen=True)
class Estimate:
    """The unbiased MMD² of two samples, with the unbiased estimate of its variance.

    Nothing here is clamped but `std`, so `mmd2` and `variance` can be negative when the two
    distributions are close.

    Attributes:
        mmd2: The unbiased MMD².
        first_order: V̂₁, which falls as 1/n and has mean zero when the distributions are equal.
        second_order: V̂₂, which falls as 1/n².
        n: The size of the first (real) sample.
        m: The size of the second (generated) sample.
        bandwidth: The kernel's σ.
    """

    mmd2: float
    first_order: float
    second_order: float
    n: int
    m: int
    bandwidth: float
    _tau_x: float = field(default=0.0, repr=False)
    _tau_y: float = field(default=0.0, repr=False)
    _weight: float = field(default=1.0, repr=False)  # The kernel's value at distance zero.
    _generated: float | None = field(default=None, repr=False, compare=False)  # See `generated_variance`.

    @property
    def variance(self) -> float:
        """V̂ = V̂₁ + V̂₂."""
        return self.first_order + self.second_order

    @property
    def std(self) -> float:
        """The standard error √(max(V̂₁, 0) + max(V̂₂, 0)). The raw sum is often negative near convergence."""
        return math.sqrt(max(self.first_order, 0.0) + max(self.second_order, 0.0))

    @property
    def generated_variance(self) -> float:
        """The part of `std`² due to the generated sample. The real sample's error is constant during a run."""
        return self.std**2 if self._generated is None else min(self._generated, self.std**2)

    def lower(self, sigmas: float = 3) -> float:
        """MMD² − sigmas · std."""
        return self.mmd2 - check_number("sigmas", sigmas, allow_zero=True) * self.std

    def upper(self, sigmas: float = 3) -> float:
        """MMD² + sigmas · std."""
        return self.mmd2 + check_number("sigmas", sigmas, allow_zero=True) * self.std

    def safe_upper(self, sigmas: float = 3) -> float:
        """A bound that is at least `upper`, and rarely lies below the true MMD².

        V̂₁ shrinks with the estimate, so `upper` is too narrow just when the estimate t is luckily low. But MMD is a
        norm, so its error is nearly normal, with a variance of at most s² = √τ_P/n + √τ_Q/m whatever the true value.
        t + s² estimates the square of that norm before its bias is removed, which gives the bound

            (√max(t + s², 0) + z·s)².
        """
        z = check_number("sigmas", sigmas, allow_zero=True)
        # A sample that holds little of a rare mode underestimates τ, down to zero. √τ is about twice the
        # mode's weight, so this floor allows for z² points of it. It stays under an ordinary √τ, near 0.3.
        variance = sum(
            max(math.sqrt(max(tau, 0.0)), 2 * z * z * self._weight / max(size, 100)) / size
            for tau, size in ((self._tau_x, self.n), (self._tau_y, self.m))
        )
        return max(self.upper(z), (math.sqrt(max(self.mmd2 + variance, 0.0)) + z * math.sqrt(variance)) ** 2)


def weighted(estimate: Estimate, weight: float) -> Estimate:
    """Returns the estimate for the same kernel multiplied by `weight`."""
    if weight == 1:
        return estimate
    squares = {name: weight**2 * getattr(estimate, name) for name in _SQUARED}
    return replace(estimate, mmd2=weight * estimate.mmd2, _weight=weight, **squares)


def with_groups(estimate: Estimate, dropped: float, jackknife: float, among: float, across: float) -> Estimate:
    """Corrects an estimate that treated grouped real rows as independent. The terms are for a kernel of weight one.

    Args:
        dropped: By how much the pairs within groups raise the real side's mean.
        jackknife: The variance that the groups' mean witnesses imply. It counts `among` twice and `across` once.
        among: The second-order variance from pairs of groups.
        across: The second-order variance from pairs of a group and a generated sample.
    """
    weight = estimate._weight
    jackknife, among, across = (weight**2 * term for term in (jackknife, among, across))
    own = 2 * estimate._tau_y / math.perm(estimate.m, 2)
    generated = max(estimate._generated or 0.0, own + across)
    return replace(
        estimate,
        mmd2=estimate.mmd2 - weight * dropped,
        first_order=(jackknife - 2 * among - across) + (generated - own - across),
        second_order=among + across + own,
        _tau_x=among * math.perm(estimate.n, 2) / 2,
        _generated=generated,
    )


class GroupTerms(NamedTuple):
    """What the groups of one side change in an estimate. `with_groups` explains the fields."""

    dropped: float
    jackknife: float
    among: float


def with_groups_on_both_sides(estimate: Estimate, x: GroupTerms, y: GroupTerms) -> Estimate:
    """Like `with_groups`, for a generated side that has groups too."""
    weight = estimate._weight
    among_x, among_y = weight**2 * x.among, weight**2 * y.among
    # This is exact if both sides vary alike between groups, and too high otherwise.
    across = 2 * math.sqrt(among_x * among_y)
    first_x, first_y = (weight**2 * (side.jackknife - 2 * side.among) - across for side in (x, y))
    return replace(
        estimate,
        mmd2=estimate.mmd2 - weight * (x.dropped + y.dropped),
        first_order=first_x + first_y,
        second_order=among_x + across + among_y,
        _tau_x=among_x * math.perm(estimate.n, 2) / 2,
        _tau_y=among_y * math.perm(estimate.m, 2) / 2,
        _generated=max(first_y, 0.0) + across + among_y,
    )


class SampleSums(NamedTuple):
    """One sample's kernel sums. K is its own Gram matrix with a zero diagonal, C the cross matrix."""

    total: float  # 1ᵀK1
    frobenius: float  # ‖K‖²
    rows: float  # ‖K1‖²
    cross_rows: float  # ‖C1‖², with this sample along the rows
    mixed: float  # 1ᵀKC1


def from_sums(sums: Sequence[float], n: int, m: int, bandwidth: float) -> Estimate:
    """Builds the estimate from x's `SampleSums`, y's `SampleSums`, 1ᵀC1 and ‖C‖², in that order."""
    x, y = SampleSums(*sums[:5]), SampleSums(*sums[5:10])
    cross, cross_frobenius = sums[10:]

    # Every name below is a mean over distinct indices, so it is unbiased for its expectation.
    pairs_x, pairs_y = n * (n - 1), m * (m - 1)
    cross_pair = (cross**2 - x.cross_rows - y.cross_rows + cross_frobenius) / (pairs_x * pairs_y)  # k(x,y) k(x',y')

    def terms(own: SampleSums, size: int, other: int) -> tuple[float, float, float, float]:
        two = size * (size - 1)
        three, four = two * (size - 2), two * (size - 2) * (size - 3)
        star = (own.rows - own.frobenius) / three  # k(x,x') k(x,x'')
        pair = (own.total**2 - 4 * own.rows + 2 * own.frobenius) / four  # k(x,x') k(x'',x''')
        mixed_star = own.mixed / (two * other)  # k(x,x') k(x,y)
        mixed_pair = (own.total * cross - 2 * own.mixed) / (three * other)  # k(x,x') k(x'',y)
        cross_star = (own.cross_rows - cross_frobenius) / (size * other * (other - 1))  # k(x,y) k(x,y')
        nu = (star - pair) - 2 * (mixed_star - mixed_pair) + (cross_star - cross_pair)
        tau = own.frobenius / two - 2 * star + pair
        return own.total / two, nu, tau, cross_star

    mean_x, nu_x, tau_x, star_x = terms(x, n, m)
    mean_y, nu_y, tau_y, star_y = terms(y, m, n)
    tau_xy = cross_frobenius / (n * m) - star_x - star_y + cross_pair
    return Estimate(
        mmd2=mean_x + mean_y - 2 * cross / (n * m),
        first_order=4 * nu_x / n + 4 * nu_y / m,
        second_order=2 * tau_x / pairs_x + 2 * tau_y / pairs_y + 4 * tau_xy / (n * m),
        n=n,
        m=m,
        bandwidth=bandwidth,
        _tau_x=tau_x,
        _tau_y=tau_y,
        _generated=max(4 * nu_y / m, 0.0) + max(2 * tau_y / pairs_y + 4 * tau_xy / (n * m), 0.0),
    )
