"""`mmd2`, the two-sample statistic."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor

from .._common.checks import as_progress, check_bandwidth, check_choice, check_count, check_integer, check_size
from .._common.isolation import full_precision
from .._common.tensors import as_float, as_tensor, check_finite, float64_device, same_shape
from . import Estimate, from_sums
from .bandwidth import pooled_bandwidth
from .matrix import check_polynomial_sums, matrix_sums, rff_sums
from .scan import scan_sums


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

    MMD² = E k(x, x') + E k(y, y') − 2 E k(x, y). The variance is that of Zhong, Yang, Gong
    and Fu, "Finite-Sample Unbiased Variance of MMD under Unbalanced Sampling".

    Args:
        x: A tensor or array of shape (n,) or (n, ...), of any real dtype, with n ≥ 4.
        y: The same, with m ≥ 4 samples.
        kernel: "laplace" is exp(−‖x − y‖/σ), and "gaussian" is exp(−‖x − y‖²/2σ²). "polynomial" is KID's kernel
            (x·y/d + 1)³ for samples of d values. It has no bandwidth, and the estimate's `bandwidth` is then d.
        bandwidth: σ, or "median" for the pooled sample's median distance. Above 2,048 pooled
            samples that median comes from a seeded subsample.
        method: "scan" is exact in O(N log N), for scalars and the Laplace kernel. "matrix" is exact
            in O(N²) time and O(N) memory. "rff" approximates the kernel by random features, and
            its variance leaves out their randomness. "auto" is scan if possible, else matrix.
        num_features: The number of random frequencies for "rff".
        seed: Seeds the subsample and the frequencies. No global random state is used.
        progress: True prints a percentage for "matrix" and "rff". A function gets the fraction done.

    Example:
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
