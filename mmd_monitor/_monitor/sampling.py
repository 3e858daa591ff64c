"""Gets generated samples for an evaluation, and fresh ones for the slow checks: the critic and an audit."""

import functools
import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from .._common.isolation import BatchLimit, callers_precision, is_out_of_memory, private_rng
from .._common.modules import untouched_modules
from .._common.progress import progress_line
from .._common.tensors import random_subset
from .._compare.critic import rows_for_critic
from .._compare.project import Keep, check_samples, project_all, project_batch, to_all
from .._data.reservoir import Reservoir, rows_to_preview
from .._explain.report import make_report, with_critic, without_critic
from .._model.fitted import Fitted
from .._model.projector import Projections
from .._report import Report
from ..warnings import ScheduleWarning
from .options import Options
from .peers import Peers, Weights

FREE_MEMORY = "Smaller batches did not help. Free some memory on that device."
_PROBE = 8  # Samples in the sampler's trial call: enough to show a wrong shape, and cheap even for a slow sampler.
# One update() with long recordings fills at most an eighth of an evaluation, so that it does not push out the others.
_FED_BATCHES = 8
_MORE_CALLS = 32  # A sampler of short recordings is called at most this many times as often as planned.


class Sampling:
    """Gets the projections of generated samples from all ranks."""

    def __init__(
        self, sampler: Callable[[int], Any] | None, weights: Weights | None, options: Options, peers: Peers
    ) -> None:
        self.has_sampler = sampler is not None
        self.fed = FedSamples(peers.share(options.num_samples))
        self._sampler, self._weights, self._options, self._peers = sampler, weights, options, peers
        self.limit = BatchLimit("the sampler")
        # The ranks may have different batch sizes. They halve the largest one, so that they all try equally often.
        self._largest_batch = max(peers.all_gather(lambda: options.batch_size))

    @property
    def batch_size(self) -> int:
        """The most samples that this rank asks the sampler for at a time."""
        return self.limit.capped(self._options.batch_size)

    def gather(self, fitted: Fitted, generated: Any, keep: Keep, total: int) -> Projections:
        """Projects up to `total` samples over all ranks, or all of `generated`. `keep` gets the local samples."""

        def collect() -> Projections:
            if generated is not None:
                return project_all(fitted, generated, keep, total)
            if self.fed.preview:
                keep(self.fed.preview.rows())
            return self.fed.projections(fitted)

        def from_all_ranks(work: Callable[[], Projections]) -> Projections:
            if self._peers.size == 1:
                return work().to(fitted.device)
            return fitted.unstack(torch.cat(self._peers.all_gather(lambda: work().stacked().cpu()), 1))

        if generated is not None or not self.has_sampler:
            return from_all_ranks(collect)
        usual = self.limit.capped(min(self._largest_batch, math.ceil(total / self._peers.drawing)))

        def draw(most: int) -> Projections:
            return from_all_ranks(lambda: self._draw(fitted, keep, total, most, is_retry=most < usual))

        return self.limit.run(draw, usual)

    def feed(self, fitted: Fitted, batch: Any, step: int) -> None:
        """Adds a batch from `update` to the fed samples."""
        fed, reader = self.fed, fitted.reader
        fed.preview = rows_to_preview()
        plain = not reader.access.has_functions
        asked = None if reader.access.windowing is None else max(fed.size // _FED_BATCHES, 1)
        with nullcontext() if plain else private_rng(self._options.seed, "update", step, self._peers.rank):
            try:
                projections = project_batch(fitted, batch, fed.preview.add, asked)
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                fed.used = True
                reader.warnings.warn(
                    f"update() ran out of memory, so its batch is left out. {FREE_MEMORY}", ScheduleWarning
                )
                return
        fed.add(projections)

    def try_sampler(self, fitted: Fitted) -> None:
        """Calls the sampler once, so that a wrong shape or range shows before the first evaluation."""
        options, peers, preview = self._options, self._peers, rows_to_preview()
        # Without `precision`, a sampler may be one that can only return whole batches.
        each = options.batch_size if options.precision is None else min(options.batch_size, _PROBE)
        total = min(sum(peers.all_gather(lambda: each)[: peers.drawing]), options.num_samples)
        with private_rng(options.seed, "probe"):
            try:
                self.gather(fitted, None, preview.add, total)
            except Exception as error:
                if not is_out_of_memory(error):  # The first evaluation will try again, and warn.
                    raise
            if peers.rank == 0:
                check_samples(fitted, preview)

    def why_not_fresh(self, generated: Any) -> str | None:
        """Returns the reason why no fresh samples can be drawn, or None if they can."""
        if generated is None and not self.has_sampler:
            return "the monitor has no sampler"
        if isinstance(generated, Iterator):
            return "the samples came from an iterator, which cannot be read again"
        return None

    def _draw(self, fitted: Fitted, keep: Keep, total: int, most: int, is_retry: bool) -> Projections:
        """Asks the sampler for this rank's share of `total` samples, in batches of at most `most`."""
        count, sampler, weights = self._peers.share(total), self._sampler, self._weights
        assert sampler is not None
        parts, size = list[Projections](), min(most, self._options.batch_size)

        def draw_batch(n: int) -> None:
            call = functools.partial(_call_sampler, sampler, max(n, 1))
            with callers_precision():
                samples = call() if weights is None else weights.call(call)
            if n < 1:
                return
            parts.append(project_batch(fitted, samples, keep, asked=n).clone())
            if len(parts[-1]) != n and fitted.settings.window is None:  # Recordings may hold fewer windows.
                returned = f"the sampler was asked for {n} samples and returned {len(parts[-1])}."
                if is_retry:  # A sampler need not be able to make any other batch than the one that the user chose.
                    raise MemoryError(f"a smaller batch does not help: {returned}")
                raise ValueError(f"{returned} Return n of them, along the first dimension.")

        # A sampler that is itself a module keeps its mode. It is protected when it is called.
        method = None if isinstance(sampler, nn.Module) else sampler
        model = None if weights is None else weights.model
        # A sharded model's forward pass is a collective. So every rank makes the same number of calls, and after each
        # one learns whether another rank has failed.
        in_step = self._peers.drawing > 1 and weights is not None and weights.sharded
        with untouched_modules(model, method), progress_line("drawing samples", count) as progress:
            for start in range(0, self._peers.largest_share(total), size):
                work = functools.partial(draw_batch, n := min(size, count - start))
                if in_step:
                    self._peers.all_gather(work)
                else:
                    work()
                progress.update(max(n, 0))
            # Recordings may hold fewer windows than were asked for. A sharded model cannot make calls on its own.
            for _ in range(0 if in_step else _MORE_CALLS * len(parts)):
                if (missing := count - sum(map(len, parts))) <= 0 or not len(parts[-1]):
                    break
                draw_batch(min(size, missing))
        return fitted.join(parts)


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
        self.preview = rows_to_preview()  # Holds samples of the latest batch.

    def add(self, projections: Projections) -> None:
        # A batch that is too large may be sorted, so samples from all over it are kept. The windows of a block must
        # stay side by side, so of those the last ones are kept.
        count = len(projections)
        is_spread = count > self.size and (projections.origins is None or not projections.origins[0].any())
        part = projections[random_subset(count, self.size) if is_spread else slice(max(count - self.size, 0), None)]
        part = part.clone()  # Scalar samples are their own projection, and the loop may reuse their memory.
        self._parts.append(part)
        self._count += len(part)
        self.used = True
        while self._parts and self._count - len(self._parts[0]) >= self.size:
            self._count -= len(self._parts.popleft())

    def projections(self, fitted: Fitted) -> Projections:
        return fitted.join(list(self._parts))[max(self._count - self.size, 0) :]


def stored_fed_samples(fitted: Fitted, window: Tensor | None) -> Projections | None:
    """Returns the projections in a stored window of `update`, or None if it holds none that fit this reference."""
    if window is None or not window.numel() or len(window) != sum(fitted.projector.stacked_rows):
        return None
    return fitted.unstack(window)


class Auditor:
    """Runs the slow checks. Each check draws fresh samples, since an evaluation keeps only projections.

    Attributes:
        count: How many audits there have been.
        critic_weights: The weights of the run's latest critic. The next critic starts from them, so it still sees a
            fault that is fading.
    """

    def __init__(self, fitted: Fitted, sampling: Sampling, options: Options, peers: Peers) -> None:
        self.count = 0
        self.critic_weights: list[Tensor] = []
        self._fitted, self._sampling, self._options, self._peers = fitted, sampling, options, peers

    def audit(self, step: int) -> Report:
        """Returns a report on fresh samples, with a newly trained critic."""
        if obstacle := self._sampling.why_not_fresh(None):
            raise RuntimeError(f"an audit needs fresh samples, but {obstacle}. Pass sampler=.")
        fitted, preview, samples = self._fitted, rows_to_preview(), rows_for_critic()
        projections = self._sampling.gather(fitted, None, to_all(preview.add, samples.add), self._options.num_samples)
        return self._train_critic(lambda: make_report(fitted, projections, step, preview), samples, [])[0]

    def with_critic(self, report: Report, generated: Any) -> Report:
        """Returns `report` with the result of the run's critic added, or with the reason why no critic was trained."""
        if obstacle := self._sampling.why_not_fresh(generated):
            return without_critic(report, obstacle)
        samples = rows_for_critic()
        self._sampling.gather(self._fitted, generated, samples.add, self._options.num_samples)
        checked, self.critic_weights = self._train_critic(lambda: report, samples, self.critic_weights)
        return checked

    def _train_critic(
        self, report: Callable[[], Report], samples: Reservoir, start: list[Tensor]
    ) -> tuple[Report, list[Tensor]]:
        blocks = [
            each for each in self._peers.all_gather(lambda: samples.rows() if samples else None) if each is not None
        ]
        fitted, seed = self._fitted, self._options.seed
        return self._peers.run_on_rank_zero(lambda: with_critic(report(), fitted, blocks, seed, start))
