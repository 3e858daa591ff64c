"""What the callback needs of a Trainer: its steps, data, averaged weights, loggers and checkpoints."""

import importlib
import inspect
import io
import itertools
import multiprocessing
import os
import re
import sys
import tempfile
import uuid
import weakref
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from fsspec.core import url_to_fs
from torch.utils.data import DataLoader

from .._common.checks import class_names, warn
from .._common.files import commit
from .._common.modules import untouched_modules
from .._data.batches import Key, has_length
from .._data.functions import Access
from .._data.reader import Reader
from .._data.sources import packed_source
from .._monitor.logs import Entry, Failures, Output, spelled_tag
from .._monitor.peers import Peers
from .._monitor.tensorboard import TensorBoardLog
from ..warnings import OutputWarning


def _callback_classes() -> list[type]:
    classes, failure = [], None
    for package in ("lightning.pytorch", "pytorch_lightning"):
        try:
            classes.append(importlib.import_module(package).Callback)
        except ImportError as error:
            failure = error
    if not classes:
        raise ImportError(
            "MMDCallback needs Lightning, which is mmd-monitor's 'lightning' extra. Run: pip install lightning"
        ) from failure
    return list(dict.fromkeys(classes))


if TYPE_CHECKING:
    from lightning.pytorch import Callback
else:

    class Callback(*_callback_classes()):
        """Inherits from both packages' `Callback`, since each Trainer accepts only its own package's class."""


def trainer_being_built() -> Any:
    """Returns the Trainer whose constructor is running further up this thread's stack, or None."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "__init__" and frame.f_globals.get("__name__", "").endswith("trainer.trainer"):
            return frame.f_locals.get("self")
        frame = frame.f_back
    return None


def batches_done(trainer: Any) -> int:
    """Returns the training batches so far. `global_step` counts every optimizer's steps, and none of a raw one's."""
    return int(trainer.fit_loop.epoch_loop.batch_progress.total.processed)


class Clock:
    """Tells the step at which Lightning logs the module's metrics in this batch.

    That is the module's own "step" metric while it keeps logging one. Lightning also keeps a stale one, which is
    ignored.
    """

    def __init__(self) -> None:
        self._own: deque[Any] = deque()
        self._default, self._latest = 0, 0

    def tick(self, trainer: Any) -> None:
        """Records the step after each batch, without waiting for the device."""
        per_batch = "step" in trainer.callback_metrics and "step" in trainer._results.metrics(True)["log"]
        self._own.append(trainer.callback_metrics["step"] if per_batch else None)
        while len(self._own) > trainer.accumulate_grad_batches + 1:
            self._own.popleft()
        self._default = trainer.fit_loop.epoch_loop._batches_that_stepped

    def __call__(self) -> int:
        before, now = (self._own[0], self._own[-1]) if self._own else (None, None)
        fresh = now is not None and (len(self._own) == 1 or before is None or bool(before != now))
        self._latest = max(self._latest, int(now if fresh and now is not None else self._default))
        return self._latest


def may_stop(trainer: Any, in_batch: bool) -> bool:
    """Whether `min_epochs` and `min_steps` are met. If `should_stop` were set before that, it would stay set."""
    epochs = trainer.fit_loop.epoch_progress.current.processed
    if in_batch and (trainer.is_last_batch or trainer.fit_loop.epoch_loop._num_ready_batches_reached()):
        epochs += 1
    return bool(epochs >= (trainer.min_epochs or 0) and trainer.global_step >= (trainer.min_steps or 0))


def what_holds(trainer: Any) -> tuple[str, str]:
    """Returns the option because of which `may_stop` is False, and the same as part of a sentence."""
    if trainer.global_step >= (trainer.min_steps or 0):
        return "min_epochs", f"min_epochs={trainer.min_epochs} holds the run"
    raw = "" if trainer.global_step else ", which counts only the steps of Lightning's optimizer wrappers"
    return "min_steps", f"min_steps={trainer.min_steps} holds the run: global_step is {trainer.global_step}{raw}"


def tensorboard_prefix(logger: Any) -> str | None:
    """What a TensorBoardLogger puts before each tag, or None for another kind of logger."""
    if "TensorBoardLogger" not in class_names(logger):
        return None
    return f"{logger._prefix}{logger.LOGGER_JOIN_CHAR}" if logger._prefix else ""


def training_data(trainer: Any, key: Key, max_stream: int) -> tuple[Any, int]:
    """The training set as `training_step` sees it, and the most samples to read from it."""
    loader = trainer.train_dataloader
    if isinstance(loader, Mapping):
        if key not in loader:
            raise ValueError(f"there are several training loaders, {list(loader)}. Pass key= the real one's name.")
        return _rereadable(loader[key]), max_stream
    if isinstance(loader, list | tuple) and loader and isinstance(loader[0], DataLoader):
        return _rereadable(loader[key if isinstance(key, int) else 0]), max_stream
    _rereadable(loader)
    if not _transforms_batches(trainer):
        return loader, max_stream

    def transformed() -> Iterator[Any]:
        for batch in packed_source(loader, Reader(Access(key=key)), "real").batches:
            with untouched_modules():
                batch = trainer.precision_plugin.convert_input(batch)
                batch = trainer.lightning_module._on_before_batch_transfer(batch, dataloader_idx=0)
                batch = trainer.strategy.batch_to_device(batch, dataloader_idx=0)
            yield batch

    return transformed(), sys.maxsize if has_length(loader) else max_stream


def _rereadable(loader: Any) -> Any:
    dataset = getattr(loader, "dataset", loader)
    parts = [loader, *getattr(dataset, "__dict__", {}).values()] if not has_length(loader) else [loader]
    if any(isinstance(part, Iterator) for part in parts):
        raise ValueError(
            "the training data comes from an iterator, so reading it would take batches from the training. "
            "Pass real= to MMDCallback."
        )
    return loader


def _transforms_batches(trainer: Any) -> bool:
    return any(
        not getattr(owner, hook).__qualname__.startswith("DataHooks.")
        for owner in (trainer.lightning_module, trainer.datamodule)
        for hook in ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
        if owner is not None
    )


def averager_of(trainer: Any) -> Any:
    return next((callback for callback in reversed(trainer.callbacks) if _base(callback)), None)


def run_after_averager(trainer: Any, callback: Any) -> None:
    """Moves `callback` after the weight averager, so that it sees the average that includes this batch."""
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
    """Swaps the averaged weights into the module during training. At other times it already holds the right ones."""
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


class _Metrics(Output):
    def __init__(self, logger: Any, tag: str, clock: Clock) -> None:
        self._logger, self._tag, self._clock = logger, spelled_tag(tag), clock
        self._failures = Failures()

    def write(self, entry: Entry) -> None:
        with self._failures.survived(f"write to {type(self._logger).__name__}"):
            self._logger.log_metrics(entry.scalars(self._tag), step=self._clock())
            self._logger.save()


def outputs_of(trainer: Any, tag: str, clock: Clock) -> list[Output]:
    outputs: list[Output] = []
    for logger in trainer.loggers if trainer.is_global_zero else []:
        if (prefix := tensorboard_prefix(logger)) is None:
            outputs.append(_Metrics(logger, tag, clock))
            continue
        with Failures().survived("open the TensorBoardLogger"):
            outputs.append(TensorBoardLog(logger.experiment, prefix + tag, clock))
    return outputs


class BestCheckpoint:
    """Keeps the checkpoint of the best step, and an earlier best one while a resumable checkpoint refers to it."""

    def __init__(self, folder: str | os.PathLike[str] | None, tag: str) -> None:
        self.folder = None if folder is None else os.fspath(folder)
        if self.folder is not None and _is_local(self.folder):
            self.folder = os.path.abspath(os.path.expanduser(self.folder))
        self._stem = re.sub(r"[^\w.-]", "_", tag)
        self.taken: list[str] = []  # The files that were in the folder before this fit.
        self._failures = Failures()
        self.reset()

    def reset(self, path: str = "") -> None:
        self.path = self._saved = self._pinned = path
        self._files = {path} if path else set()

    def check(self, trainer: Any) -> list[str]:
        """Creates the folder and returns the file names in it. Warns if a resumed run's best checkpoint is missing."""
        if self.path and trainer.is_global_zero and not exists(self.path):
            warn(
                f"the best checkpoint so far, {self.path}, is gone. monitor.restore_best() still has its weights.",
                OutputWarning,
            )
            self.reset()
        if self.folder is None:
            return []
        try:
            if not _is_local(self.folder):
                files, folder = url_to_fs(self.folder)
                return (
                    [name.rpartition("/")[2] for name in files.ls(folder, detail=False)] if files.exists(folder) else []
                )
            Path(self.folder).mkdir(parents=True, exist_ok=True)
            return os.listdir(self.folder)
        except OSError as error:
            raise OSError(f"checkpoint_dir cannot be used: {error}. Pass a folder that you may write to.") from error

    def propose(self, step: int) -> None:
        """Chooses the next file's path before saving, so that the state in that file can refer to it."""
        if self.folder is not None:
            names = (f"{self._stem}-best-step={step}{f'-v{i}' if i else ''}.ckpt" for i in itertools.count())
            self.path = os.path.join(self.folder, next(name for name in names if name not in self.taken))

    @property
    def unsaved(self) -> bool:
        return self.path != self._saved

    def pin(self) -> None:
        """Records that another checkpoint refers to the current file. A run resumed from there will need the file."""
        self._pinned = self._saved

    def save(self, trainer: Any) -> None:
        """Writes the proposed file on all ranks together, and only then removes the one before it."""
        renames = _is_local(self.path)  # A remote store shows a file only once it is whole.
        target = f"{self.path}.partial" if renames else self.path

        def write() -> bool:
            with self._failures.survived(f"save the best checkpoint in {self.folder}"):
                try:
                    with _in_foreground(trainer.strategy):
                        trainer.save_checkpoint(target)
                except Exception:
                    trainer.strategy.barrier()  # The other ranks wait at the end of save_checkpoint.
                    raise
                if renames and trainer.is_global_zero:
                    commit(Path(target), Path(self.path))
                return True
            return False

        try:
            if all(Peers(True, trainer.lightning_module).all_gather(write)):
                self._saved = self.path
                self._files.add(self.path)
        finally:
            self.path = self._saved
            if renames and trainer.is_global_zero and os.path.isfile(target):
                os.remove(target)
        self.prune(trainer, keep_pinned=True)

    def prune(self, trainer: Any, keep_pinned: bool) -> None:
        for path in self._files - {self.path, self._pinned if keep_pinned else ""}:
            self._files.remove(path)
            resumed_from = trainer.ckpt_path and url_to_fs(os.fspath(trainer.ckpt_path))[1] == url_to_fs(path)[1]
            if os.path.dirname(path) == (self.folder or "").rstrip("/") and not resumed_from:
                with self._failures.survived(f"remove an earlier best checkpoint from {self.folder}"):
                    trainer.strategy.remove_checkpoint(path)


def exists(path: str) -> bool:
    files, inner = url_to_fs(path)
    return bool(path) and bool(files.exists(inner))


@contextmanager
def _in_foreground(strategy: Any) -> Iterator[None]:
    """Saves synchronously. A background writer would report a failure only after the previous file is deleted."""
    plugin = strategy.checkpoint_io
    if "AsyncCheckpointIO" not in class_names(plugin):
        yield
        return
    strategy.checkpoint_io = plugin.checkpoint_io
    try:
        yield
    finally:
        strategy.checkpoint_io = plugin


def _is_local(path: str) -> bool:
    return "://" not in path


class Handover:
    """Passes state to the main process in a file. Under `ddp_spawn`, Lightning discards the callback copies' state."""

    def __init__(self) -> None:
        self._home = os.getpid()
        self._path = Path(tempfile.gettempdir(), f"mmd-monitor-{uuid.uuid4().hex}.pt")
        weakref.finalize(self, self._path.unlink, missing_ok=True)

    @property
    def in_worker(self) -> bool:
        parent = multiprocessing.parent_process()
        return parent is not None and parent.pid == self._home

    def send(self, state: dict[str, Any]) -> None:
        with Failures().survived("hand the monitor's state to the main process"):
            content = io.BytesIO()
            torch.save(state, content)
            self._path.touch(mode=0o600)
            try:
                self._path.write_bytes(content.getbuffer())
            except OSError:
                self._path.unlink()
                raise

    def receive(self) -> dict[str, Any] | None:
        if os.getpid() != self._home or not self._path.exists():
            return None
        try:
            return dict(torch.load(self._path, weights_only=True))
        finally:
            self._path.unlink()
