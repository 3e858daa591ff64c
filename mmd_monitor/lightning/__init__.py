"""The monitor as a callback, for `lightning.pytorch` and `pytorch_lightning` alike."""

from ._callback import MMDCallback

__all__ = ["MMDCallback"]
