"""Where generated samples come from."""

from __future__ import annotations

import functools
from collections import deque
from collections.abc import Callable
from typing import Any, Protocol

from torch import nn

from .._axes.plan import Projections
from .._common.global_state import callers_precision
from .._common.modules import untouched_modules
from .._common.progress import ProgressLine
from .._compare.samples import PreviewSamples
from .._reference.scorer import Scorer
from .peers import Peers
from .weights import Weights


class SampleSource(Protocol):
    """One rank's generated samples, as projections."""

    def collect(self, scorer: Scorer, total: int, preview: PreviewSamples | None = None) -> Projections:
        """At most its share of `total`. Some of the samples go to `preview`."""


class DrawnSamples(SampleSource):
    """Asks a sampler for fresh samples."""

    def __init__(self, sampler: Callable[[int], Any], weights: Weights | None, batch_size: int, peers: Peers) -> None:
        self._sampler, self._weights, self._batch_size, self._peers = sampler, weights, batch_size, peers

    def collect(self, scorer: Scorer, total: int, preview: PreviewSamples | None = None) -> Projections:
        parts, count, weights = [], self._peers.share(total), self._weights
        # A sampler that is a module keeps its mode, and is seen when it is called.
        method = None if isinstance(self._sampler, nn.Module) else self._sampler
        model = None if weights is None else weights.model
        with untouched_modules(model, method), ProgressLine("drawing samples", count) as progress:
            # A sharded model's forward pass is a collective, so every rank makes as many calls.
            for start in range(0, self._peers.largest_share(total), self._batch_size):
                n = min(self._batch_size, count - start)
                draw = functools.partial(self._sample, max(n, 1))
                with callers_precision():
                    samples = draw() if weights is None else weights.call(draw)
                if n < 1:
                    continue
                parts.append(scorer.project(samples, preview, asked=n).clone())
                progress.add(n)
                if len(parts[-1]) != n:
                    raise ValueError(
                        f"the sampler was asked for {n} samples and returned {len(parts[-1])}. "
                        "Return n of them, along the first dimension."
                    )
        return scorer.join(parts)

    def _sample(self, n: int) -> Any:
        try:
            samples = self._sampler(n)
        except (TypeError, AttributeError) as error:
            if not isinstance(self._sampler, nn.Module):
                raise
            raise TypeError(
                f"the sampler is a module, and calling it with the count {n} failed. "
                "Pass a function that draws the noise, such as lambda n: G(torch.randn(n, 64))."
            ) from error
        if samples is None:
            raise TypeError("the sampler returned None. Return the generated samples.")
        return samples


class FedSamples(SampleSource):
    """Keeps the latest `size` samples that the training loop has handed over."""

    def __init__(self, size: int) -> None:
        self.used = False
        self._size = size
        self.clear()

    def clear(self) -> None:
        self._parts: deque[Projections] = deque()
        self._count = 0
        self.preview = PreviewSamples()  # Of the latest batch.

    def add(self, projections: Projections) -> None:
        # A copy, since scalar samples are their own projection and the loop may reuse their memory.
        part = projections[max(len(projections) - self._size, 0) :].clone()
        self._parts.append(part)
        self._count += len(part)
        self.used = True
        while self._parts and self._count - len(self._parts[0]) >= self._size:
            self._count -= len(self._parts.popleft())

    def collect(self, scorer: Scorer, total: int, preview: PreviewSamples | None = None) -> Projections:
        if preview is not None:
            preview.take(self.preview)
        return scorer.join(list(self._parts))[max(self._count - self._size, 0) :]
