"""`MMDCallback`, which runs a monitor inside a Lightning Trainer."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal

import torch
from torch import nn
from typing_extensions import Unpack

from .._common.checks import check_callable, warn
from .._common.modules import untouched_modules
from .._data.functions import weight_device
from .._data.reader import Reader
from .._model.options import ReferenceOptions, check_options, lists_reference_options, with_encoder
from .._monitor.logs import Output
from .._monitor.monitor import MMDMonitor
from .._monitor.options import BestBy, Options, build_reference, check_against_reference
from .._monitor.peers import Peers, Weights
from .._reference import Reference, fitted_of, reference_of
from .._rules import Rule, as_rules
from .._store.envelope import opened, versioned
from .._store.references import from_state, state_of
from ..warnings import ScheduleWarning
from ._trainer import (
    BestCheckpoint,
    Callback,
    Clock,
    Handover,
    averaged,
    averager_of,
    batches_done,
    exists,
    has_average,
    may_stop,
    outputs_of,
    run_after_averager,
    trainer_being_built,
    training_data,
    what_holds,
)

_MAX_STREAM = 100_000  # A training set without a length is often endless, and reading it delays the first batch.


class _TrainerMonitor(MMDMonitor):
    """A monitor that a callback drives. It scores the Trainer's averaged weights, and the callback announces a stop."""

    _announces = False

    def __init__(
        self,
        trainer: Any,
        build: Callable[[], Reference],
        sampler: Callable[[int], Any] | None,
        model: nn.Module | None,
        options: Options,
        peers: Peers,
        checkpoint: BestCheckpoint,
        outputs: Sequence[Output] = (),
    ) -> None:
        self._trainer, self._checkpoint = trainer, checkpoint
        self._start(build, sampler, model, options, peers, outputs)

    def _scored_weights(self) -> AbstractContextManager[Any]:
        return nullcontext() if self._trainer is None else averaged(self._trainer)

    def _best_checkpoint(self) -> str:
        return self._checkpoint.path


class MMDCallback(Callback):
    """Runs an `MMDMonitor` on training batches, logs to every logger, and stops the Trainer by its rule.

    It takes all options of `MMDMonitor` and `Reference`. Only the new ones, and those that differ, are listed here.
    `every` and `warmup` count training batches, whatever the optimizers and the gradient accumulation.

    Args:
        real: The real data or a `Reference`. The default is the whole training set.
        sampler: A function that returns n samples when called as `sampler(pl_module, n)`. The default calls
            `pl_module.sample(n)`. It runs in eval mode, in the Trainer's precision.
        output_key: Replaces the sampler. It names the entry of `training_step`'s dict that holds generated samples.
        checkpoint_dir: A folder for the checkpoint of the best evaluation.
        model: The submodule, or its name, whose best weights the monitor keeps. The default is the whole module.
        writer: A TensorBoard folder or `SummaryWriter`, besides the Trainer's loggers. Its steps are training batches.
        tag: The prefix of everything that is logged, and the callback's name in checkpoints. Each of several callbacks
            needs its own.
        sync: Whether the ranks share the sampling. With False, rank 0 draws all samples, and all ranks still stop
            together.
        strict: Whether to refuse a checkpoint that was made with other data or settings.
        **options: Any option of `Reference`. `max_stream` defaults to 100,000. With `features`, `device` defaults to
            that of the LightningModule. A ready `Reference` keeps its own device.
    """

    @lists_reference_options(max_stream=_MAX_STREAM)
    def __init__(
        self,
        real: Any = None,
        sampler: Callable[[Any, int], Any] | None = None,
        *,
        checkpoint_dir: str | os.PathLike[str] | None = None,
        epsilon: float | None = None,
        stop: Literal["auto"] | Rule | Sequence[Rule] | None = None,
        every: int = 500,
        num_samples: int = 4096,
        batch_size: int = 512,
        warmup: int = 0,
        model: str | nn.Module | None = None,
        writer: Any = None,
        tag: str = "mmd",
        sync: bool = True,
        seed: int = 0,
        images: bool = False,
        output_key: str | None = None,
        strict: bool = True,
        precision: float | None = None,
        log: Callable[..., object] | None = None,
        best_by: BestBy = None,
        verbose: bool = False,
        **options: Unpack[ReferenceOptions],
    ) -> None:
        rules = as_rules(epsilon, stop)
        self._options = Options(
            rules, every, num_samples, batch_size, warmup, writer, tag, seed, images, precision, log, best_by, verbose
        )
        check_callable("sampler", sampler, "sampler(pl_module, n)", arguments=2)
        if sampler is not None and output_key is not None:
            raise ValueError("sampler and output_key are two sources of generated samples. Pass one of them.")
        if not (model is None or isinstance(model, str | nn.Module)):
            raise TypeError(f"model must be a submodule or its name, but got {type(model).__name__}.")
        options = with_encoder(options)
        check_against_reference(real, options)
        self._reference_options: ReferenceOptions = {"max_stream": _MAX_STREAM, **options}
        self._reader = (
            fitted_of(real).reader if isinstance(real, Reference) else Reader(check_options(options, seed).access)
        )
        self._real, self._sampler, self._output_key, self._model = real, sampler, output_key, model
        self._sync, self._strict = sync, strict
        self._checkpoint = BestCheckpoint(checkpoint_dir, tag)
        self._handover = Handover()
        self._monitor: MMDMonitor | None = None
        self._trainer: Any = None
        self._home_trainer: Any = None  # The main process's Trainer, through which it finds the module.
        self._loaded: dict[str, Any] | None = None  # Lightning restores state before the data is there.
        self._stopped = self._failed = self._testing = self._averaging = False
        self._clock = Clock()

    @property
    def monitor(self) -> MMDMonitor | None:
        """The monitor, or None before training starts."""
        self._receive()
        return self._monitor

    @property
    def best_model_path(self) -> str:
        """The checkpoint of the weights that scored best, or "" if there is none."""
        self._receive()
        return self._checkpoint.path

    @property
    def state_key(self) -> str:
        # Under ddp_spawn and ddp_fork, no hook runs in the main process. Only this is read there, by a new Trainer.
        if (trainer := trainer_being_built()) is not None:
            self._receive()
            self._home_trainer = trainer
        return f"MMDCallback[{self._options.tag}]"

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._testing = stage != "fit"
        if not self._testing:
            run_after_averager(trainer, self)

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._testing = False

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        loaded, self._loaded, self._failed = self._loaded, None, False
        if loaded is None and self._trainer is trainer:
            return  # Another `fit` of the same Trainer carries on.
        if loaded is None:
            self._stopped = False
            self._checkpoint.reset()
        model = self._watched(pl_module)
        # All ranks must stop together, so sync=False only leaves the sampling to rank 0.
        peers = Peers(trainer.world_size > 1, model, shared=self._sync)
        self._check_strategy(trainer, peers, model)
        self._clock, self._averaging = Clock(), False
        sampler, outputs = self._bound_sampler(trainer, pl_module), outputs_of(trainer, self._options.tag, self._clock)
        build = functools.partial(self._reference, trainer, pl_module)
        monitor = _TrainerMonitor(trainer, build, sampler, model, self._options, peers, self._checkpoint, outputs)
        monitor._step = batches_done(trainer)
        monitor._build_again = None if isinstance(self._real, Iterator) else build
        self._monitor, self._trainer = monitor, trainer
        self._checkpoint.taken = peers.all_gather(lambda: self._checkpoint.check(trainer))[0]
        if loaded is not None:
            monitor.load_state_dict(loaded["monitor"], strict=self._strict)
            self._react(trainer, monitor, self._stopped and may_stop(trainer, in_batch=False))
        monitor._build_again = None
        monitor._check_epsilon()

    def on_train_batch_end(self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        monitor, step = self._monitor, batches_done(trainer)
        assert monitor is not None
        if self._output_key is not None:
            self._feed(monitor, outputs, step)
        self._clock.tick(trainer)
        self._averaging = self._averaging or has_average(trainer)
        if self._averaging and monitor._advance(step):
            self._react(trainer, monitor, may_stop(trainer, in_batch=True))
            if monitor._history.best is monitor._history.reports[-1]:
                self._checkpoint.propose(step)

        # The last MMDCallback saves for all of them, so that a checkpoint has each one's state after this batch.
        siblings = self._siblings(trainer)
        if siblings[-1] is self:
            for sibling in siblings:
                if sibling._checkpoint.unsaved:
                    sibling._checkpoint.save(trainer)

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        if not any(sibling._checkpoint.unsaved for sibling in self._siblings(trainer)):
            self._checkpoint.pin()
        # All ranks reach this hook together, unless one of them is saving after an exception.
        fed_on_ranks = self._output_key is not None and trainer.world_size > 1 and not self._failed
        if fed_on_ranks and self._monitor is not None and self.state_key in checkpoint.get("callbacks", {}):
            checkpoint["callbacks"][self.state_key]["monitor"] = self._monitor.state_dict(gather=True)

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        self._checkpoint.prune(trainer, keep_pinned=False)
        if self._monitor is not None:
            self._close()
            if self._monitor._is_before_first_evaluation and trainer.is_global_zero and not trainer.fast_dev_run:
                warn(
                    f"training ended after {batches_done(trainer)} batches, before the first evaluation. "
                    f"Lower every, which is {self._options.every}.",
                    ScheduleWarning,
                )
        if self._handover.in_worker and trainer.is_global_zero:
            # The main process has built no reference. This state goes to it alone, and into no checkpoint.
            reference = None if self._monitor is None else state_of(fitted_of(self._monitor.reference))
            self._handover.send({**self.state_dict(), "reference": reference})

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self._failed, self._testing = True, False
        self._close()

    def state_dict(self) -> dict[str, Any]:
        if self._loaded is not None or self._monitor is None:
            return self._loaded or {}
        return versioned(
            "MMDCallback",
            monitor=self._monitor.state_dict(),
            best_model_path=self._checkpoint.path,
            stopped=self._stopped,
        )

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        with opened("MMDCallback", state_dict) as state:
            with opened("MMDMonitor", state["monitor"]):
                pass  # Damage is found now, although the monitor can load its state only when training starts.
            if self._testing:  # Testing a checkpoint must not roll the run back, or make the next fit resume.
                if self.monitor is None and exists(state["best_model_path"]):
                    self._checkpoint.reset(state["best_model_path"])
                return
            stopped, path = bool(state["stopped"]), os.fspath(state["best_model_path"])
        self._stopped, self._loaded = stopped, state_dict
        self._checkpoint.reset(path)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_monitor": None, "_trainer": None, "_home_trainer": None}  # These hold open files.

    def _close(self) -> None:
        if self._monitor is not None:
            self._monitor._close()

    def _check_strategy(self, trainer: Any, peers: Peers, model: nn.Module) -> None:
        if peers.size != trainer.world_size:
            raise RuntimeError(
                f"{type(trainer.strategy).__name__} does not run its {trainer.world_size} ranks through "
                "torch.distributed, so they could not stop together. Train on one device, or with DDP or FSDP."
            )
        if not self._sync and self._output_key is None and peers.size > 1 and Weights(model, peers).sharded:
            raise ValueError("with sync=False only rank 0 samples, but a sharded model needs all ranks. Leave it out.")
        if self._output_key is not None and averager_of(trainer) is not None:
            warn(
                "output_key gives samples of the weights in training, but WeightAveraging keeps their average, which "
                "may be far worse. Give the module a method sample(n), or pass sampler=."
            )

    def _reference(self, trainer: Any, pl_module: Any, on_principal_axes: bool = False) -> Reference:
        real, options = self._real, self._reference_options.copy()
        if isinstance(real, Reference):
            runs_on = weight_device(fitted_of(real).reader.access.placed_features)
            if pl_module.device.type != "cpu" and runs_on == torch.device("cpu"):
                warn(
                    f"the features of this Reference run on the CPU, which is slow, while training runs on "
                    f"{pl_module.device}. Move their module, or build or load the Reference with device=."
                )
        if real is None:
            real, options["max_stream"] = training_data(trainer, self._reader.access.key, options["max_stream"])
        if self._reader.access.features is not None and self._reader.access.device is None:
            options["device"] = pl_module.device
        return build_reference(real, options, self._options.seed, on_principal_axes)

    def _watched(self, pl_module: nn.Module) -> nn.Module:
        if not isinstance(self._model, str):
            return pl_module if self._model is None else self._model
        try:
            return pl_module.get_submodule(self._model)
        except AttributeError:
            names = [name for name, _ in pl_module.named_children()]
            raise ValueError(f"model is {self._model!r}, which is no submodule. Pass one of {names}.") from None

    def _bound_sampler(self, trainer: Any, pl_module: Any) -> Callable[[int], Any] | None:
        if self._output_key is not None:
            return None
        if self._sampler is None and not callable(getattr(pl_module, "sample", None)):
            raise TypeError(
                f"{type(pl_module).__name__} has no method sample(n). Add one, pass "
                "sampler=lambda module, n: ..., or name the generated batch with output_key=."
            )

        def sample(n: int) -> Any:
            with untouched_modules(pl_module), trainer.precision_plugin.forward_context():
                return pl_module.sample(n) if self._sampler is None else self._sampler(pl_module, n)

        return sample

    def _feed(self, monitor: MMDMonitor, outputs: Any, step: int) -> None:
        if isinstance(outputs, Mapping) and self._output_key in outputs:
            monitor.update(outputs[self._output_key])
        elif not monitor._sampling.fed.used and not monitor._history.reports and step >= self._options.warmup:
            raise ValueError(
                f"training_step must return a dict with the generated batch under {self._output_key!r}, but "
                f"returned {list(outputs) if isinstance(outputs, Mapping) else type(outputs).__name__}. "
                "If it starts to do so later, set warmup=."
            )

    def _react(self, trainer: Any, monitor: MMDMonitor, allowed: bool) -> None:
        """Publishes the latest metrics, and stops the Trainer if a rule has fired and stopping is `allowed`."""
        if monitor._history.reports:
            tag, last = self._options.tag, monitor._history.reports[-1]
            metrics = {"upper": last.upper, "score": last.score, "best_by": monitor._history.latest_value}
            for name, value in metrics.items():
                trainer.callback_metrics[f"{tag}/{name}"] = torch.tensor(value, device=trainer.lightning_module.device)
                if name in ("upper", monitor._judge.ranking.name):
                    trainer.progress_bar_metrics[f"{tag}/{name}"] = value
        self._stopped = allowed and monitor.should_stop
        if self._stopped:
            trainer.should_stop = True
            monitor._announce()
        elif monitor.should_stop and trainer.is_global_zero:
            option, words = what_holds(trainer)
            if monitor._log.first_time(option):
                warn(f"a rule has passed at step {monitor._step}, but {words}. Training goes on.", ScheduleWarning)

    def _siblings(self, trainer: Any) -> list[MMDCallback]:
        return [callback for callback in trainer.callbacks if isinstance(callback, MMDCallback)]

    def _receive(self) -> None:
        """After `ddp_spawn`, rebuilds rank 0's final state in the main process."""
        state = self._handover.receive()
        if state is not None:
            reference = reference_of(from_state(state["reference"], self._reader, torch.device("cpu")))
            module = getattr(self._home_trainer, "lightning_module", None)
            model = None if module is None else self._watched(module)
            self._monitor = _TrainerMonitor(
                None, lambda: reference, None, model, self._options, Peers(False), self._checkpoint
            )
            self._monitor.load_state_dict(state["monitor"], strict=False)
            self._stopped = state["stopped"]
            self._checkpoint.reset(state["best_model_path"])
