"""Where generated samples come from: a sampler, batches that the loop feeds, or the argument of `evaluate`."""

from __future__ import annotations

import functools
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import nn

from .._axes.plan import Projections
from .._common.global_state import callers_precision
from .._common.modules import untouched_modules
from .._common.progress import ProgressLine
from .._compare.compare import join, project, project_all, unstack
from .._compare.samples import PreviewSamples
from .._reference.reference import Reference
from .options import Options
from .peers import Peers
from .weights import Weights


class Sampling:
    """Gets the projections of generated samples from all ranks."""

    def __init__(
        self, sampler: Callable[[int], Any] | None, weights: Weights | None, options: Options, peers: Peers
    ) -> None:
        self.has_sampler = sampler is not None
        self.window = FedSamples(peers.share(options.num_samples))
        self._sampler, self._weights, self._batch_size, self._peers = sampler, weights, options.batch_size, peers

    def gather(self, reference: Reference, generated: Any, preview: PreviewSamples, total: int) -> Projections:
        """Projects up to `total` samples over all ranks, or all of `generated`. Some local samples go to `preview`."""

        def collect() -> Projections:
            if generated is not None:
                return project_all(reference, generated, preview, total)
            if self.has_sampler:
                return self.draw(reference, preview, total)
            preview.take(self.window.preview)
            return self.window.projections(reference)

        if self._peers.size == 1:
            return collect().to(reference._device)
        return unstack(reference, torch.cat(self._peers.all_gather(lambda: collect().stacked().cpu()), 1))

    def why_not_fresh(self, generated: Any) -> str | None:
        """Returns the reason why no fresh samples can be drawn, or None if they can."""
        if generated is None and not self.has_sampler:
            return "the monitor has no sampler"
        if isinstance(generated, Iterator):
            return "the samples came from an iterator, which cannot be read again"
        return None

    def draw(self, reference: Reference, preview: PreviewSamples, total: int) -> Projections:
        """Asks the sampler for this rank's share of `total` samples."""
        parts, count, sampler, weights = [], self._peers.share(total), self._sampler, self._weights
        assert sampler is not None
        # A sampler that is itself a module keeps its mode. It is protected when it is called.
        method = None if isinstance(sampler, nn.Module) else sampler
        model = None if weights is None else weights.model
        with untouched_modules(model, method), ProgressLine("drawing samples", count) as progress:
            # A sharded model's forward pass is a collective, so every rank makes the same number of calls.
            for start in range(0, self._peers.largest_share(total), self._batch_size):
                n = min(self._batch_size, count - start)
                call = functools.partial(_call_sampler, sampler, max(n, 1))
                with callers_precision():
                    samples = call() if weights is None else weights.call(call)
                if n < 1:
                    continue
                parts.append(project(reference, samples, preview, asked=n).clone())
                progress.add(n)
                if len(parts[-1]) != n:
                    raise ValueError(
                        f"the sampler was asked for {n} samples and returned {len(parts[-1])}. "
                        "Return n of them, along the first dimension."
                    )
        return join(reference, parts)


def _call_sampler(sampler: Callable[[int], Any], n: int) -> Any:
    try:
        samples = sampler(n)
    except (TypeError, AttributeError) as error:
        if not isinstance(sampler, nn.Module):
            raise
        raise TypeError(
            f"the sampler is a module, and calling it with the count {n} failed. "
            "Pass a function that draws the noise, such as lambda n: G(torch.randn(n, 64))."
        ) from error
    if samples is None:
        raise TypeError("the sampler returned None. Return the generated samples.")
    return samples


class FedSamples:
    """The projections of the latest `size` samples that the training loop has passed to `update`."""

    def __init__(self, size: int) -> None:
        self.size, self.used = size, False
        self.clear()

    def clear(self) -> None:
        self._parts: deque[Projections] = deque()
        self._count = 0
        self.preview = PreviewSamples()  # Holds samples of the latest batch.

    def add(self, projections: Projections) -> None:
        # Keep a copy, since scalar samples are their own projection and the loop may reuse their memory.
        part = projections[max(len(projections) - self.size, 0) :].clone()
        self._parts.append(part)
        self._count += len(part)
        self.used = True
        while self._parts and self._count - len(self._parts[0]) >= self.size:
            self._count -= len(self._parts.popleft())

    def projections(self, reference: Reference) -> Projections:
        return join(reference, list(self._parts))[max(self._count - self.size, 0) :]
