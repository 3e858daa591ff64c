"""`mmd2`, the two-sample statistic, and the median heuristic for its bandwidth."""

import math
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor

from .._common.checks import check_bandwidth, check_choice, check_count, check_integer, check_size
from .._common.isolation import full_precision
from .._common.progress import as_progress
from .._common.tensors import (
    as_float,
    as_tensor,
    check_finite,
    float64_device,
    private_generator,
    random_indices,
    same_shape,
)
from . import Estimate, from_sums
from .matrix import check_polynomial_sums, matrix_sums, rff_sums
from .scan import scan_sums, sort


@full_precision
def mmd2(
    x: Any,
    y: Any,
    *,
    kernel: Literal["laplace", "gaussian", "polynomial"] = "laplace",
    bandwidth: float | Literal["median"] = "median",
    method: Literal["auto", "scan", "matrix", "rff"] = "auto",
    num_features: int = 1024,
    seed: int = 0,
    progress: bool | Callable[[float], None] = False,
) -> Estimate:
    """The unbiased MMD² of two samples and its unbiased variance, on the samples' device.

    The sums are computed in float64. On a device without float64, they are computed on the CPU.

    MMD² = E k(x, x') + E k(y, y') − 2 E k(x, y). The variance is that of Zhong, Yang, Gong
    and Fu, "Finite-Sample Unbiased Variance of MMD under Unbalanced Sampling".

    Args:
        x: A tensor or array of shape (n,) or (n, ...), of any real dtype, with n ≥ 4. All values must be finite.
        y: The same, with m ≥ 4 samples.
        kernel: "laplace" is exp(−‖x − y‖/σ), and "gaussian" is exp(−‖x − y‖²/2σ²). "polynomial" is KID's kernel
            (x·y/d + 1)³ for samples of d values. It has no bandwidth, so the estimate's `bandwidth` is d. It needs the
            matrix method, and `safe_upper` is not meant for it.
        bandwidth: σ, or "median" for the pooled sample's median distance. Above 2,048 pooled
            samples that median comes from a seeded subsample. If ties make it zero, the mean distance between unequal
            samples is used.
        method: "scan" is exact in O(N log N), for scalars and the Laplace kernel. "matrix" is exact
            in O(N²) time and O(N) memory. "rff" approximates the kernel by random features, and
            its variance leaves out their randomness. "auto" is scan if possible, else matrix.
        num_features: The number of random frequencies for "rff".
        seed: Seeds the subsample and the frequencies. No global random state is used.
        progress: True prints a percentage for "matrix" and "rff". A function gets the fraction done.

    Examples:
        >>> estimate = mmd2([0, 1, 2, 3, 4], [5, 6, 7, 8], bandwidth=2)
        >>> round(estimate.mmd2, 4), round(estimate.std, 4)
        (0.5633, 0.176)
    """
    check_choice("kernel", kernel, ("laplace", "gaussian", "polynomial"))
    check_choice("method", method, ("auto", "scan", "matrix", "rff"))
    sigma = check_bandwidth(bandwidth)
    num_features = check_size("num_features", num_features, 1)
    seed = check_integer("seed", seed)
    report = as_progress(progress)
    if kernel == "polynomial" and (sigma is not None or method in ("rff", "scan")):
        raise ValueError(
            "the polynomial kernel has no bandwidth, and only the matrix method. Leave out bandwidth and method."
        )
    x, y = _prepare(x, y, may_shift=kernel != "polynomial")

    scannable = kernel == "laplace" and x.shape[1] == 1
    if method == "scan" and not scannable:
        raise ValueError(
            f"method='scan' needs the Laplace kernel and scalar samples, but got kernel={kernel!r} and "
            f"{x.shape[1]} values a sample. Use method='matrix' (exact) or method='rff' (approximate)."
        )
    if sigma is None:
        sigma = float(x.shape[1]) if kernel == "polynomial" else pooled_bandwidth(x, y, seed)
    if method == "rff":
        sums = rff_sums(x, y, kernel, sigma, num_features, seed, report).tolist()
    elif method == "matrix" or not scannable:
        sums = matrix_sums(x, y, kernel, sigma, report).tolist()
    else:
        sums = scan_sums(x[:, 0], y[:, 0], sigma)
    return from_sums(check_polynomial_sums(sums) if kernel == "polynomial" else sums, len(x), len(y), sigma)


def _prepare(first: Any, second: Any, may_shift: bool) -> tuple[Tensor, Tensor]:
    """Returns both samples as finite floats of shape (n, d) and (m, d), on one device.

    `may_shift` says whether the kernel ignores an offset that both samples share.
    """
    x, y = as_tensor("x", first), as_tensor("y", second)
    check_count("x", len(x))
    check_count("y", len(y))
    if not same_shape(x.shape[1:], y.shape[1:]):
        raise ValueError(
            f"x has samples of shape {tuple(x.shape[1:])}, but y has samples of shape "
            f"{tuple(y.shape[1:])}. Reshape one of them, with the samples along the first dimension."
        )
    # A sample on the CPU, such as an array, joins the other one on its accelerator.
    device = y.device if x.device.type == "cpu" else x.device
    x, y = (sample.reshape(len(sample), -1) for sample in (x, y))
    if may_shift and x.dtype == y.dtype == torch.int64:
        # float64 rounds integers beyond 2⁵³, such as timestamps in nanoseconds, so centre them first.
        centre = min(int(x.min()), int(y.min())) // 2 + max(int(x.max()), int(y.max())) // 2
        x, y = x - centre, y - centre
    x, y = as_float(x), as_float(y)
    check_finite("x", x)
    check_finite("y", y)
    return x.to(float64_device(device)), y.to(float64_device(device))


_EXACT_ROWS = 2048  # Up to this many rows, the default bandwidth is the median over all pairs.
_PAIRS = 8192  # With more rows, this many random pairs give the median to about 1.3% for Gaussian data.
_LISTED_GAPS = 2**14  # With at most this many candidate gaps left, all of them are sorted.


@full_precision
def median_bandwidth(z: Any, *, seed: int = 0) -> float:
    """The median Euclidean distance between two different rows of `z`.

    For scalars it is exact at any size, in O(n log n) time and O(n) memory. In more dimensions it
    is exact up to 2,048 rows, and beyond that it takes 2,048 of them at random. It is zero when
    more than half of the pairs are ties.

    Args:
        z: A tensor or array of shape (n,) or (n, ...), with n ≥ 2.
        seed: Seeds the subsample. No global random state is used.

    Examples:
        >>> median_bandwidth([0.0, 1.0, 3.0])
        2.0
    """
    seed = check_integer("seed", seed)
    z = as_float(as_tensor("z", z))
    if len(z) < 2:
        raise ValueError(f"z has {len(z)} samples, but a distance needs two. Pass more.")
    check_finite("z", z)
    return _median_distance(z.reshape(len(z), -1), seed)


def pooled_bandwidth(x: Tensor, y: Tensor, seed: int) -> float:
    """A positive bandwidth for x (n, d) and y (m, d): the pooled median, unless ties make that zero."""
    if len(x) + len(y) > _EXACT_ROWS and x.shape[1] > 1:
        rows = _subsample(len(x) + len(y), seed).to(x.device)
        x, y = x[rows[rows < len(x)]], y[rows[rows >= len(x)] - len(x)]
    z = torch.cat([x, y])
    if len(z) > _EXACT_ROWS:
        first = random_indices(private_generator(seed), len(z), 2, _PAIRS).to(z.device)
        a, b = z.view(-1).index_select(0, first.view(-1)).double().view(2, -1)
        median = float((a - b).abs().median())
    else:
        median = _median_distance(z, seed)
    return median or typical_gap(z) or 1.0


def typical_gap(z: Tensor) -> float:
    """The scale of mostly tied rows (n, d): the mean distance of the rest from the most central row."""
    z = z.double()
    central = z[torch.linalg.vector_norm(z - z.mean(0), dim=1).argmin()]
    distances = torch.linalg.vector_norm(z - central, dim=1)
    return float(distances.sum() / (distances > 0).sum().clamp(min=1))


def _subsample(size: int, seed: int) -> Tensor:
    return torch.randperm(size, generator=private_generator(seed), device="cpu")[:_EXACT_ROWS]


def _median_distance(z: Tensor, seed: int) -> float:
    if z.shape[1] == 1:
        return _median_gap(sort(z[:, 0])[0].double())
    if len(z) > _EXACT_ROWS:
        z = z[_subsample(len(z), seed).to(z.device)]
    distances = torch.pdist(z.double())
    # torch's median is the lower of two middle values. The upper one is the median of the negatives.
    return float(distances.median() - distances.neg().median()) / 2


def _median_gap(z: Tensor) -> float:
    """The median of z_j − z_i over i < j, for sorted z."""
    pairs = math.comb(len(z), 2)
    lower = _select_gap(z, (pairs - 1) // 2)
    start = torch.arange(1, len(z) + 1, device=z.device)
    beyond = _first_beyond(z, start, torch.full_like(start, len(z)), lower)
    if int((beyond - start).sum()) > pairs // 2:
        return lower
    upper = (z[beyond.clamp(max=len(z) - 1)] - z).masked_fill_(beyond == len(z), math.inf).min()
    return (lower + float(upper)) / 2


def _select_gap(z: Tensor, rank: int) -> float:
    """The gap of the given rank, by quickselect over the rows of the implicit, sorted gap matrix.

    Row i's candidates are z_j − z_i for low_i ≤ j < high_i. Each round draws some candidates, takes a
    pivot just beside the wanted rank, and drops everything on the pivot's far side.
    """
    generator = private_generator(0)  # The draws decide the running time, not the result.
    low = torch.arange(1, len(z) + 1, device=z.device)
    high = torch.full_like(low, len(z))
    while True:
        ends = (high - low).cumsum(0)
        count = int(ends[-1])
        everything, draws = count <= _LISTED_GAPS, min(max(len(z) // 8, 512), 2**14)
        picks = torch.arange(count if everything else draws, device="cpu")
        if not everything:  # Pick one from each equal stretch, since sorted picks are fast to look up.
            picks = picks.mul_(count // draws).add_(random_indices(generator, count // draws, draws))
        row = torch.searchsorted(ends, picks := picks.to(z.device), right=True)
        gaps = sort(z[high[row] - (ends[row] - picks)] - z[row])[0]
        if everything:
            return float(gaps[rank])
        share = rank / count
        margin = math.copysign(2 * math.sqrt(draws * share * (1 - share)) + 1, 0.5 - share)  # Two standard errors.
        pivot = float(gaps[min(max(int(share * draws + margin), 0), draws - 1)])

        through = _first_beyond(z, low, high, pivot)
        passed = int((through - low).sum())
        if rank >= passed:
            low, rank = through, rank - passed
            continue
        high = _first_beyond(z, low, through, math.nextafter(pivot, -math.inf))
        if rank >= int((high - low).sum()):
            return pivot


def _first_beyond(z: Tensor, low: Tensor, high: Tensor, gap: float) -> Tensor:
    """For each i, the first j in [low_i, high_i) with z_j − z_i > gap, or high_i.

    `searchsorted(z, z + gap)` rounds differently from the gaps themselves, so rows where it errs are searched again.
    """
    guess = torch.searchsorted(z, z + gap, right=True).clamp_(low, high)
    late = (z.index_select(0, guess - 1).sub_(z) > gap) & (guess > low)
    early = (z.index_select(0, guess.clamp(max=len(z) - 1)).sub_(z) <= gap) & (guess < high)
    (rows,) = (late | early).nonzero(as_tuple=True)
    if not len(rows):
        return guess
    own, last, end = z[rows], low[rows] - 1, high[rows] - 1  # `last` is the last j known to be within the gap.
    for level in reversed(range(int((end - last).max()).bit_length())):
        trial = torch.minimum(last + 2**level, end)
        last = torch.where(z.index_select(0, trial).sub_(own) <= gap, trial, last)
    return guess.scatter_(0, rows, last + 1)
