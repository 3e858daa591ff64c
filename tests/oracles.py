"""Slow versions of the estimator, written from its definition. They share no code with the library."""

import itertools

import numpy as np
import pytest
import torch


def gram(a, b, bandwidth, kernel="laplace"):
    a, b = (np.asarray(v.double().cpu() if torch.is_tensor(v) else v, dtype=np.float64) for v in (a, b))
    if kernel == "polynomial":
        return (a @ b.T / a.shape[1] + 1) ** 3
    difference = (a.reshape(len(a), 1, -1) - b.reshape(1, len(b), -1)) / bandwidth
    distance = np.abs(difference[..., 0]) if difference.shape[2] == 1 else np.linalg.norm(difference, axis=2)
    return np.exp(-distance if kernel == "laplace" else -(distance**2) / 2)


def literal(x, y, bandwidth, kernel="laplace"):
    """(MMD², V̂₁, V̂₂) as plain means over distinct indices, for a handful of points."""
    n, m = len(x), len(y)
    k = gram(np.concatenate([x, y]), np.concatenate([x, y]), bandwidth, kernel)
    xs, ys = range(n), range(n, n + m)

    def mean(term, own, count, other=(), other_count=0):
        tuples = itertools.product(itertools.permutations(own, count), itertools.permutations(other, other_count))
        return np.mean([term(*first, *second) for first, second in tuples])

    def inner(a, b, c, d):  # ⟨φ(a) − φ(b), φ(c) − φ(d)⟩
        return k[a, c] - k[a, d] - k[b, c] + k[b, d]

    def nu(own, other):  # ⟨Δμ, C Δμ⟩, with C = E (φ(a) − φ(b))⊗² / 2
        return mean(lambda a, b, c, d, u, v: inner(a, b, c, u) * inner(a, b, d, v) / 2, own, 4, other, 2)

    def tau(own):
        return mean(lambda *points: inner(*points) ** 2 / 4, own, 4)

    cross_tau = mean(lambda *points: inner(*points) ** 2 / 4, xs, 2, ys, 2)
    return (
        mean(lambda a, b, u, v: inner(a, u, b, v), xs, 2, ys, 2),
        4 * nu(xs, ys) / n + 4 * nu(ys, xs) / m,
        2 * tau(xs) / (n * (n - 1)) + 2 * tau(ys) / (m * (m - 1)) + 4 * cross_tau / (n * m),
    )


def dense(x, y, bandwidth, kernel="laplace"):
    """(MMD², V̂₁, V̂₂) from whole Gram matrices, by centring them. `literal` vouches for it."""
    n, m = len(x), len(y)
    kxx, kyy, kxy = (gram(a, b, bandwidth, kernel) for a, b in ((x, x), (y, y), (x, y)))
    np.fill_diagonal(kxx, 0)
    np.fill_diagonal(kyy, 0)
    centred = kxy - kxy.mean(0) - kxy.mean(1, keepdims=True) + kxy.mean()
    cross_tau = (centred**2).sum() / ((n - 1) * (m - 1))

    def side(own, cross):
        size, other = cross.shape
        rows = own.sum(1) / (size - 2)
        u_centred = own - rows - rows[:, None] + own.sum() / ((size - 1) * (size - 2))
        np.fill_diagonal(u_centred, 0)
        tau = (u_centred**2).sum() / (size * (size - 3))
        # The sample variance of the witness, less the noise that estimating the witness adds to it.
        return np.var(rows - cross.mean(1), ddof=1) - tau / (size - 2) - cross_tau / other, tau

    (nu_x, tau_x), (nu_y, tau_y) = side(kxx, kxy), side(kyy, kxy.T)
    return (
        kxx.sum() / (n * (n - 1)) + kyy.sum() / (m * (m - 1)) - 2 * kxy.mean(),
        4 * nu_x / n + 4 * nu_y / m,
        2 * tau_x / (n * (n - 1)) + 2 * tau_y / (m * (m - 1)) + 4 * cross_tau / (n * m),
    )


def assert_matches(estimate, expected, rel=1e-9):
    """Each result is a difference of terms near 1, 1/n and 1/n², which sets its absolute tolerance."""
    size = min(estimate.n, estimate.m)
    got = (estimate.mmd2, estimate.first_order, estimate.second_order)
    for power, (value, wanted) in enumerate(zip(got, expected, strict=True)):
        assert value == pytest.approx(wanted, rel=rel, abs=2e-13 / size**power)
