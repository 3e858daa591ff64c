"""Kernel sums of scalar samples under the Laplace kernel, by a sort and a scan (Zhong et al., section 3.2)."""

import functools
import itertools
import math
import sys
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._common.tensors import per_block

# float64 overflows at 2¹⁰²⁴. The rest of that range is left to the weights and their sum.
_MAX_EXPONENT = 880
NARROW = _MAX_EXPONENT / 2  # The fast path needs every point within this many kernel half-lives of the median.


def rate_of(bandwidth: float) -> float:
    """Returns the rate for which the kernel is 2^(rate · distance), since exp2 takes half the time of exp."""
    return max(-math.log2(math.e) / bandwidth, -sys.float_info.max / 2)


def decay(distance: Tensor, rate: Tensor | float) -> Tensor:
    """Returns the kernel at `distance`, computed in place."""
    return distance.mul_(rate).exp2_()


def side_sums(z: Tensor, weights: Tensor, rate: Tensor, outside: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
    """Returns, at every point i, Σ_{j<i} w_j k_ij, Σ_{j<i} w_j k_ij² and Σ_{j>i} w_j k_ij.

    Args:
        z: (A, N) float64, each row sorted.
        weights: (K, A, N), K sets of weights for each row. The results have this shape.
        rate: (A, 1), from `rate_of`.
        outside: (3, K, A), what points beyond the ends add to the first two sums at the first point,
            and to the third at the last.
    """
    if (shrink := _shrink(z, rate)) is None:
        return _wide_sums(z, weights, rate, outside)
    growth = shrink.reciprocal()
    # Shifting by one leaves each point's own term out, where subtracting it would cancel digits.
    sums = weights.new_empty(3, *weights.shape)
    before, squares, after = sums[..., 1:].unbind()
    earlier = growth[:, :-1]
    torch.mul(weights[..., :-1], earlier, out=before)
    torch.mul(before, earlier, out=squares)
    torch.mul(weights[..., 1:].flip(-1), shrink[:, 1:].flip(-1), out=after)
    if outside is None:
        sums[..., 0] = 0
    else:
        first = growth[:, 0]
        sums[..., 0] = outside * torch.stack([first, first * first, shrink[:, -1]])[:, None]
    before, squares, after = running_sums(sums).unbind()
    return before.mul_(shrink), squares.mul_(shrink.mul_(shrink)), after.flip(-1).mul_(growth)


class OwnSums:
    """Computes `side_sums` for weights of one, reusing its buffers across calls with the same shape."""

    def __init__(self, like: Tensor) -> None:
        self._terms, self._sums = like.new_zeros(2, 3, len(like), like.shape[1] + 1)
        self._growth, self._growth_squared, self._mirrored = self._terms[..., 1:].unbind()
        self._before, self._squares, self._after = self._sums[..., :-1].unbind()

    def __call__(self, z: Tensor, rate: Tensor, squares: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the first and third result of `side_sums`, and writes the second to `squares`."""
        if (shrink := _shrink(z, rate)) is None:
            (before,), (squares[...],), (after,) = _wide_sums(z, torch.ones_like(z)[None], rate, None)
            return before, after
        growth = torch.reciprocal(shrink, out=self._growth)
        torch.mul(growth, growth, out=self._growth_squared)
        self._mirrored.copy_(shrink.flip(1))
        running_sums(self._sums.copy_(self._terms))
        torch.mul(self._squares.mul_(shrink), shrink, out=squares)
        return self._before.mul_(shrink), self._after.flip(1).mul_(growth)


def inclusive_sums(z: Tensor, rate: Tensor, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """Returns each point's row sum r, and each row's total of k², both over distinct points.

    It fills `left` and `right` (3, A, N) with the sums of k, k² and r·k over a point and those on that side of it.
    """
    ones = torch.ones_like(z)
    squares = torch.empty_like(z)
    before, after = OwnSums(z)(z, rate, squares)
    torch.add(before, ones, out=left[0])
    torch.add(after, ones, out=right[0])
    torch.add(squares, ones, out=left[1])
    rows = before + after
    if (shrink := _shrink(z, rate)) is None:
        right[1] = _wide_sums(z, ones[None], 2 * rate, None)[2][0] + 1
        (left[2],), _, (right[2],) = _wide_sums(z, rows[None], rate, None)
        left[2] += rows
        right[2] += rows
    else:
        squared = shrink * shrink
        torch.div(running_sums(squared.flip(1)).flip(1), squared, out=right[1])
        torch.mul(running_sums(rows / shrink), shrink, out=left[2])
        torch.div(running_sums((rows * shrink).flip(1)).flip(1), shrink, out=right[2])
    return rows, 2 * squares.sum(1)


def _shrink(z: Tensor, rate: Tensor) -> Tensor | None:
    """Returns s with k_ij = s_i / s_j, which makes each sum one cumsum. Returns None if s² could overflow."""
    middle = z.shape[1] // 2
    exponent = torch.sub(z, z.narrow(1, middle, 1)).mul_(rate)
    ends = exponent[:, :: max(z.shape[1] - 1, 1)].tolist()
    return exponent.exp2_() if all(abs(end) < NARROW for row in ends for end in row) else None


def running_sums(values: Tensor) -> Tensor:
    """Computes cumulative sums along the last dimension, in place."""
    if not torch.are_deterministic_algorithms_enabled():
        return values.cumsum_(-1)
    # torch documents a floating-point cumsum on CUDA as an error in deterministic mode.
    for level in range((values.shape[-1] - 1).bit_length()):
        values[..., 2**level :] += values[..., : -(2**level)].clone()
    return values


def _wide_sums(z: Tensor, weights: Tensor, rate: Tensor, outside: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """`side_sums` for any range of z, as three prefix sums: k² has twice the rate, a suffix is a mirrored prefix."""
    z, rate = torch.cat([z, z, z.flip(-1).neg_()]), torch.cat([rate, 2 * rate, rate])
    weights = torch.cat([weights, weights, weights.flip(-1)], 1)
    start = 0 if outside is None else outside.transpose(0, 1).flatten(1)
    weights[..., 0] += start
    sums = _blockwise(z, weights, rate)
    sums[..., 0] = start
    before, squares, after = sums.chunk(3, 1)
    return before, squares, after.flip(-1)


def _blockwise(z: Tensor, weights: Tensor, rate: Tensor) -> Tensor:
    """Prefix sums over √N blocks of √N points, so that only the blocks that are too wide pay for doubling."""
    rows, length = z.shape
    size = math.isqrt(length - 1) + 1
    extra = -length % size
    z = torch.cat([z, z[:, -1:].expand(rows, extra)], 1).unflatten(-1, (-1, size))
    weights = pad(weights, (0, extra)).unflatten(-1, (-1, size))

    exponent = (z[..., :1] - z).mul_(rate[:, None])
    row, block = (exponent[..., -1] > _MAX_EXPONENT).nonzero(as_tuple=True)
    growth = exponent.exp2_()
    sums = running_sums(pad(weights * growth, (1, -1))).div_(growth)
    if len(row):
        sums[:, row, block] = _doubling(z[row, block], weights[:, row, block], rate[row])

    # To the blocks after it, a block is one point at its end that carries its whole weight.
    ends = z[..., -1]
    carried = sums[..., -1] + weights[..., -1]
    carried += _doubling(ends, carried, rate)
    sums[:, :, 1:].addcmul_(carried[..., :-1, None], decay(z[:, 1:] - ends[:, :-1, None], rate[:, None]))
    return sums.flatten(-2)[..., :length]


def _doubling(z: Tensor, weights: Tensor, rate: Tensor) -> Tensor:
    """Prefix sums in log₂N passes whose factors never exceed one, so that they are exact at any span."""
    reach = decay(z.diff(), rate)
    sums = weights[..., :-1] * reach
    reach = reach[..., 1:]
    for level in range((z.shape[-1] - 2).bit_length()):
        shift = 2**level  # reach is the decay over this many points, and each pass doubles it.
        sums[..., shift:].add_(sums[..., :-shift] * reach)
        reach = reach[..., shift:] * reach[..., :-shift]
    return pad(sums, (1, 0))


_LONG = 2**15  # Below this many points, the calls cost more than the arithmetic.


def scan_sums(x: Tensor, y: Tensor, bandwidth: float) -> list[float]:
    """Returns the twelve kernel sums of x (n,) and y (m,), from one sort of the pooled sample."""
    if x.device.type == "cpu" and len(x) + len(y) > _LONG:
        keep_heap()
    rate = torch.full((1, 1), rate_of(bandwidth), dtype=torch.float64, device=x.device)
    chunks = [chunk for piece in merge(x, y) for chunk in _split(*piece, 0.9 * NARROW / -rate_of(bandwidth))]

    # What the points outside a chunk add at its edges. The right side must be known in advance.
    outside = rate.new_zeros(len(chunks), 3, 2)
    for i in range(len(chunks) - 1, 0, -1):
        points, from_x = chunks[i]
        reach = decay(points.double() - chunks[i - 1][0][-1], rate[0])
        outside[i - 1, 2] = torch.addmv(outside[i, 2] * reach[-1], _membership(from_x), reach)

    moments = rate.new_zeros(4, 2, 2)
    totals, squares, x_products, y_products = moments
    for i, (points, from_x) in enumerate(chunks):
        z, member = points.double(), _membership(from_x)
        sums = side_sums(z[None], member[:, None], rate, outside[i, ..., None] if len(chunks) > 1 else None)
        before, squares_before, after = (part[:, 0] for part in sums)
        if i + 1 < len(chunks):
            step = decay(chunks[i + 1][0][0] - z[-1:], rate[0])
            outside[i + 1, 0] = (before[:, -1] + member[:, -1]) * step
            outside[i + 1, 1] = (squares_before[:, -1] + member[:, -1]) * step * step
        rows = after.add_(before)  # Each point's kernel sum over x, and over y.
        totals.addmm_(member, rows.T)
        squares.addmm_(member, squares_before.T)
        x_rows, y_rows = torch.mul(rows, member[0], out=before), rows.mul_(member[1])
        x_products.addmm_(x_rows, x_rows.T)
        y_products.addmm_(y_rows, y_rows.T)

    xx, xy, _, yy, xx_sq, xy_sq, yx_sq, yy_sq, xx_rows, x_mixed, _, xy_rows, yx_rows, y_mixed, _, yy_rows = (
        moments.view(-1).tolist()
    )
    return [xx, 2 * xx_sq, xx_rows, xy_rows, x_mixed, yy, 2 * yy_sq, yy_rows, yx_rows, y_mixed, xy, xy_sq + yx_sq]


def _split(points: Tensor, from_x: Tensor, radius: float) -> Iterator[tuple[Tensor, Tensor]]:
    """Cuts sorted points into chunks of about equal length, and cuts off the few that lie far from the median."""
    length, on_cpu = len(points), points.device.type == "cpu"
    count = math.ceil(length / per_block(256, points.device))
    cuts = {length * i // count for i in range(count + 1)}
    if on_cpu and length > _LONG:
        # An outlier would send its whole chunk down the slower path for wide data.
        middle = float(points[length // 2])
        low, high = torch.searchsorted(points, points.new_tensor([middle - radius, middle + radius])).tolist()
        if high - low > 0.9 * length:
            cuts |= {low, high}
    for start, end in itertools.pairwise(sorted(cuts)):
        yield points[start:end], from_x[start:end]


@functools.cache
def keep_heap() -> None:
    """Frees one large block. Until glibc has seen that, it returns freed memory to the system, causing page faults."""
    torch.empty(2**25 - 2**17, dtype=torch.uint8, device="cpu")


def _membership(from_x: Tensor) -> Tensor:
    """(2, N) ones and zeros: which of the pooled points are x's, and which are y's."""
    # Bytes convert to floats several times faster than booleans do.
    return torch.stack([from_x, ~from_x]).view(torch.uint8).double()


# From this length torch radix-sorts a 1-D integer tensor on the CPU, ten times faster than floats.
RADIX_LENGTH = 32768
# From this many values per byte of the key, radix sort wins even after padding to `RADIX_LENGTH`.
_PADDED_LENGTH = 2048
# A longer sort spends most of its time on the page faults of its temporaries, so it is cut into pieces.
_LONGEST_SORT, _PIECE = 2**21, 2**18


def sort(values: Tensor) -> tuple[Tensor, Tensor]:
    """Sorts finite float32 or float64 `values` of shape (N,), and returns them with their order."""
    if not _by_radix(values):
        result = values.sort()
        return result.values, result.indices
    keys, order = _padded(_bits(values)).sort()
    # Read as integers, the bits of floats are in order, except that the negative ones run backwards.
    negatives = int(torch.searchsorted(keys, 0))
    keys[:negatives], order[:negatives] = keys[:negatives].flip(0), order[:negatives].flip(0)
    return keys[: len(values)].view(values.dtype), order[: len(values)]


def merge(x: Tensor, y: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Yields the sorted pooled sample in consecutive pieces: the points, and which of them are x's."""
    large = x.device.type == "cpu" and len(x) + len(y) > _LONGEST_SORT
    for from_x, from_y in _pieces(x, y) if large else [([x], [y])]:
        points, order = sort(torch.cat([*from_x, *from_y]))
        yield points, order < sum(map(len, from_x))


def _pieces(x: Tensor, y: Tensor) -> Iterator[tuple[list[Tensor], list[Tensor]]]:
    """Groups both samples by 256 levels of value, which takes one radix pass, and yields ranges of levels."""
    dtype, stride = torch.result_type(x, y), (len(x) + len(y)) // 1000 + 1
    probe = torch.cat([x[::stride], y[::stride]]).sort().values
    low, high = probe[len(probe) // 100], probe[-1 - len(probe) // 100]
    if not 1e-30 < high - low < 1e30:
        yield [x], [y]
        return

    def together(run: Tensor) -> tuple[Tensor, list[int]]:
        levels = run.to(dtype).clamp(low, high).sub_(low).mul_(255 / (high - low)).byte()
        levels, order = levels.sort()
        starts = torch.searchsorted(levels, torch.arange(256, dtype=torch.uint8, device="cpu"))
        return run.index_select(0, order), [*starts.tolist(), len(run)]

    xs, ys = ([together(run) for run in sample.split(_PIECE)] for sample in (x, y))
    below = [sum(counts) for counts in zip(*(starts for _, starts in xs + ys), strict=True)]
    cuts = [0, *(level for level in range(1, 256) if below[level] // _PIECE > below[level - 1] // _PIECE), 256]
    for a, b in itertools.pairwise(cuts):
        if below[b] > below[a]:
            yield [run[at[a] : at[b]] for run, at in xs], [run[at[a] : at[b]] for run, at in ys]


def _by_radix(values: Tensor) -> bool:
    return values.device.type == "cpu" and values.shape[-1] >= _PADDED_LENGTH * values.element_size()


def _bits(values: Tensor) -> Tensor:
    return values.contiguous().view(torch.int32 if values.dtype == torch.float32 else torch.int64)


def _padded(keys: Tensor) -> Tensor:
    if len(keys) >= RADIX_LENGTH:
        return keys
    return torch.cat([keys, keys.new_full((RADIX_LENGTH - len(keys),), torch.iinfo(keys.dtype).max)])
