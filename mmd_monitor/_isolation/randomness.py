"""Random numbers that the training run does not miss."""

from __future__ import annotations

import hashlib
import random
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import torch


@contextmanager
def private_rng(*key: int | str) -> Iterator[None]:
    """Seeds the global torch, NumPy and Python generators from `key`, and puts them back on exit."""
    seed = int.from_bytes(hashlib.sha256(repr(key).encode()).digest()[:8], "big") >> 1
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state(legacy=False))
        stack.callback(torch.set_rng_state, torch.get_rng_state())
        random.seed(seed)
        np.random.seed(seed % 2**32)
        # torch.manual_seed would also queue a seed for accelerators that have not started yet.
        torch.default_generator.manual_seed(seed)
        for generator in torch.cuda.default_generators if torch.cuda.is_initialized() else ():
            # Seeding or restoring it would make cuDNN draw an RNN's dropout state anew. Swapping its state does not.
            stack.callback(generator.graphsafe_set_state, generator.graphsafe_get_state())
            generator.graphsafe_set_state(generator.clone_state().manual_seed(seed))
        if torch.xpu.is_initialized():
            stack.callback(torch.xpu.set_rng_state_all, torch.xpu.get_rng_state_all())
            torch.xpu.manual_seed_all(seed)
        if torch.backends.mps.is_available():
            stack.callback(torch.mps.set_rng_state, torch.mps.get_rng_state())
            torch.mps.manual_seed(seed)
        yield
