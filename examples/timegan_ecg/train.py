"""The three phases of training. The monitor's part is the few lines that mention it."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Literal

import torch
from torch import Tensor
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from mmd_monitor import MMDMonitor, Rule, ThresholdRule

from .checkpoint import Checkpoint
from .config import Config
from .figures import SHOWN, draw, pick, plot_beats
from .paper import PaperFigures
from .timegan import BeatGenerator, TimeGAN


def train(config: Config, real: Tensor, folder: Path, resume: bool) -> MMDMonitor:
    """Trains until the rule fires or the steps run out, and saves the results in `folder`."""
    started = time.perf_counter()
    torch.manual_seed(config.seed)
    gan = TimeGAN(config)
    # A GAN circles around its target. The running average of its weights sits nearer the centre,
    # so that is the generator we watch and keep.
    average = AveragedModel(gan.beats, multi_avg_fn=get_ema_multi_avg_fn(config.averaging))
    generator = average.module
    assert isinstance(generator, BeatGenerator)

    with SummaryWriter(folder) as writer, logging_redirect_tqdm():
        monitor = MMDMonitor(
            real,
            generator.sample,
            stop=_rules(config),
            every=config.every,
            num_samples=config.num_samples,
            model=generator,
            writer=writer,
            seed=config.seed,
            thorough=config.thorough,
            precision=config.precision,
        )
        paper = PaperFigures(real) if config.paper_figures else None
        parts = {"gan": gan, "average": average, "monitor": monitor, **({"paper": paper} if paper else {})}
        checkpoint = Checkpoint(folder, config, parts | {f"{k} optimizer": v for k, v in gan.optimizers.items()})
        done = checkpoint.load() if resume else 0

        def batch() -> Tensor:
            return real[torch.randint(len(real), (config.batch_size,))]

        # Phases 1 and 2 prepare the latent space. Nothing is generated yet, so there is nothing to watch.
        start = 0
        for name, train_step, length in (
            ("1/3 autoencoder", gan.autoencoder_step, config.autoencoder_steps),
            ("2/3 supervisor", gan.supervisor_step, config.supervisor_steps),
        ):
            for step in (bar := _progress(name, max(done - start, 0), length)):
                losses = train_step(batch())
                if step % config.every == 0:
                    bar.set_postfix(losses, refresh=False)
                    checkpoint.save(start + step)
            start += length

        # Phase 3 is the adversarial game. Step 0 shows how far off the untrained generator is.
        def finish_step(step: int, losses: dict[str, float]) -> None:
            average.update_parameters(gan.beats)
            monitor.step(step)
            if step % config.every == 0:
                if paper:
                    paper.measure(step, generator)
                checkpoint.save(start + step)
                for name, loss in losses.items():
                    writer.add_scalar(f"training_loss/{name}", loss, step)
                writer.flush()

        if not monitor.history:
            finish_step(0, {})
        if not monitor.should_stop:
            with _progress("3/3 joint", max(done - start, 0), config.max_steps) as bar:
                for step in bar:
                    finish_step(step, gan.joint_step(batch()))
                    bar.set_postfix(score=monitor.history[-1].score, refresh=False)
                    if monitor.should_stop:
                        break

    _summarise(monitor, config, time.perf_counter() - started)
    monitor.plot().savefig(folder / "bands.png", dpi=110)
    monitor.save_report(folder / "report.html")
    if monitor.best is not None:
        monitor.restore_best()
        torch.save(generator.state_dict(), folder / "generator.pt")
        plot_beats(pick(real, SHOWN), draw(generator, SHOWN, seed=0)).savefig(folder / "beats.png", dpi=110)
        monitor.reference.plot(draw(generator, config.num_samples, seed=0)).savefig(folder / "witness.png", dpi=110)
        if paper:
            paper.save(folder, generator)
    return monitor


def _rules(config: Config) -> list[Rule | Literal["auto"]]:
    rules: list[Rule | Literal["auto"]] = [] if config.epsilon is None else [ThresholdRule(config.epsilon)]
    return [*rules, "auto"] if config.auto else rules


def _progress(name: str, done: int, total: int) -> tqdm:
    return tqdm(range(done + 1, total + 1), name, total, initial=min(done, total), mininterval=1, disable=done >= total)


def _summarise(monitor: MMDMonitor, config: Config, seconds: float) -> None:
    first, best = monitor.history[0], monitor.best
    if monitor.stop_reason is not None:
        has_converged = monitor.stop_reason.startswith("converged")
        why = "The beats are within the tolerance" if has_converged else "The score makes no lasting progress"
        print(f"Stopped by the rule at step {monitor.history[-1].step}, after {seconds:.0f} s. {why}.")
    elif not _rules(config):
        print(f"Finished all {config.max_steps} steps, after {seconds:.0f} s.")
    else:
        print(
            f"Ran out of steps: no rule has fired in {config.max_steps} of them and {seconds:.0f} s. "
            "Go on with --resume and a larger --max-steps."
        )
    if best is not None:
        print(f"The score was {first.score:.3g} at the start, and {best.score:.3g} at the best step, {best.step}.")
        print(f"The bound was {first.upper:.3g} at the start, and {best.upper:.3g} at that step.")
        print(f"\n{'What still differs' if best.findings else 'The report'} at step {best.step}:\n{best}\n")
