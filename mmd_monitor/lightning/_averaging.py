"""Lightning's `WeightAveraging`, whose average is what checkpoints and the finished module hold."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


def averager_of(trainer: Any) -> Any:
    return next((callback for callback in reversed(trainer.callbacks) if _base(callback)), None)


def run_after_averager(trainer: Any, callback: Any) -> None:
    """Moves `callback` behind it, so that it sees the average that this batch leaves."""
    order, averager = list(trainer.callbacks), averager_of(trainer)
    if averager is not None and order.index(callback) < order.index(averager):
        order.remove(callback)
        order.insert(order.index(averager) + 1, callback)
        trainer.callbacks = order  # The Trainer is going through the old list.


def has_average(trainer: Any) -> bool:
    """False while an averager still holds the weights that training began with."""
    averager = averager_of(trainer)
    return averager is None or bool(averager._average_model.n_averaged)


@contextmanager
def averaged(trainer: Any) -> Iterator[None]:
    """Outside a training batch, the module holds the weights that count already."""
    averager = averager_of(trainer) if trainer.training else None
    if averager is None:
        yield
        return
    _base(averager).on_validation_epoch_start(averager, trainer, trainer.lightning_module)
    try:
        yield
    finally:
        _base(averager).on_validation_epoch_end(averager, trainer, trainer.lightning_module)


def _base(callback: Any) -> Any:
    kinds = type(callback).__mro__
    return next((k for k in kinds if k.__name__ == "WeightAveraging" and "lightning" in k.__module__), None)
