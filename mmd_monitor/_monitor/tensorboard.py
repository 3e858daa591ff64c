"""Writing reports to TensorBoard."""

from __future__ import annotations

import math
import os
import re
import struct
import textwrap
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from .._common.checks import warn
from .._common.modules import alive
from ..warnings import OutputWarning
from .logs import SUMMARY, Entry, Failures, Output, Spelling, as_is, axis_tags, for_tensorboardx

Layout = dict[str, dict[str, list[Any]]]
_MOST_CHARTS = 64  # A browser draws no more with ease. The other axes are in the Scalars tab.


def check_writer(writer: Any) -> None:
    if not (writer is None or isinstance(writer, str | os.PathLike) or hasattr(writer, "add_scalar")):
        raise TypeError(f"writer must be a folder or a SummaryWriter, but got {type(writer).__name__}.")


class TensorBoardLog(Output):
    """Scalars, their Custom Scalars layout and an optional picture, under one tag of one run.

    Args:
        writer: A folder, whose writer this object opens and closes, or someone else's SummaryWriter.
        clock: Gives the step to log at, if that is not the monitor's.
    """

    def __init__(self, writer: Any, tag: str, clock: Callable[[], int] | None = None) -> None:
        self._folder = SharedFolder(os.fspath(writer)) if isinstance(writer, str | os.PathLike) else None
        self._writer: Any = writer if self._folder is None else None
        self._tag, self._clock = tag, clock
        self._has_layout, self._failures = False, Failures()
        self._logged: dict[int, float] = {}  # The bounds that the folder held when the run was resumed.
        self._logged_until, self._told = -1, False

    def resume(self) -> None:
        """Skips the steps that an interrupted run has logged already, so that no curve doubles back.

        TensorBoard's `purge_step` would drop the user's own curves too.
        """

        with self._failures.survived("read the earlier TensorBoard log"):
            self._open(create=False)
            found = find(self._flushed_folder(), self._written(f"{self._tag}/upper"))
            self._logged = {step: value.simple_value for step, value in found}
            self._logged_until, self._told = max(self._logged, default=-1), False

    def write(self, entry: Entry) -> None:
        step, report, picture = self._clock() if self._clock else entry.step, entry.report, entry.picture
        if step <= self._logged_until:
            self._check_repeated(step, report.upper)
            return
        with self._failures.survived("write to TensorBoard"):
            self._open()
            for name, value in entry.scalars(self._tag, self._spelling).items():
                self._writer.add_scalar(name, value, step)
            if not self._has_layout:
                self._add_layout(entry)
            self._add_text("report", textwrap.indent(str(report), "    "), step)
            if picture is not None:
                self._writer.add_image(f"{self._tag}/diagnostics", picture(), step, dataformats="HWC")
            self._writer.flush()

    def say(self, topic: str, text: str, step: int) -> None:
        with self._failures.survived("write to TensorBoard"):
            self._open()
            self._add_text(
                topic, textwrap.indent(textwrap.fill(text, 100), "    "), self._clock() if self._clock else step
            )
            self._writer.flush()

    def close(self) -> None:
        if self._folder is not None:
            with self._failures.survived("close the TensorBoard log"):
                self._folder.close()

    def _check_repeated(self, step: int, bound: float) -> None:
        if self._told or math.isclose(self._logged.get(step, math.nan), bound, rel_tol=1e-3):
            return
        self._told = True
        text = (
            f"TensorBoard already holds {self._tag}/upper up to step {self._logged_until}, from a run that went "
            "another way, and keeps showing those values. Log to a new folder to see this run's. history has them."
        )
        self.say("rollback", text, step)
        warn(text, OutputWarning)

    def _open(self, create: bool = True) -> None:
        if self._folder is not None:
            self._writer = self._folder.writer(create)

    @property
    def _spelling(self) -> Spelling:
        """tensorboardX replaces most punctuation in a tag, but not in a layout."""
        strict = any(kind.__module__.startswith("tensorboardX") for kind in type(self._writer).__mro__)
        return for_tensorboardx if strict else as_is

    def _written(self, name: str) -> str:
        return as_is(name) if self._spelling is as_is else self._spelling(name).lstrip("/")

    def _add_text(self, topic: str, indented: str, step: int) -> None:
        """Indented, Markdown shows every character of a column's name as it is."""
        if hasattr(self._writer, "add_text"):
            self._writer.add_text(f"{self._tag}/{topic}", as_is(indented), step)

    def _flushed_folder(self) -> str:
        if self._writer is not None:
            self._writer.flush()
        return folder_of(self._writer) if self._folder is None else self._folder.path

    def _add_layout(self, entry: Entry) -> None:
        tag, report = self._written(self._tag), entry.report
        bounds = [f"^{re.escape(tag)}/{name}$" for name in ("upper", "rule_bound", "epsilon")]
        charts = {"worst bound": ["Multiline", bounds]}
        tags = axis_tags(tuple(report.axes), self._spelling)
        worst = set(sorted(report.axes, key=lambda axis: -report.axes[axis].upper())[:_MOST_CHARTS])
        for axis in filter(worst.__contains__, reversed(report.axes)):
            charts[as_is(axis)] = ["Margin", [f"{tag}/{tags[axis]}/{name}" for name in ("mmd2", "lower", "upper")]]

        # A run shows only its last layout, so ours must repeat what others have added. The files
        # know of every earlier layout, and the writer remembers ours in case the folder is remote.
        layout: Layout = vars(self._writer).setdefault("_mmd_monitor_layout", {})
        with self._failures.survived("read the run's Custom Scalars layout"):
            layout.update(_stored_layout(self._flushed_folder()))
        # A browser keeps the order of categories, but reverses the bands within one.
        layout.update({f"{self._tag}: {title}": part for title, part in _summary_charts(entry, tag).items() if part})
        layout.pop(self._tag, None)
        layout[self._tag] = charts
        self._writer.add_custom_scalars(layout)
        self._has_layout = True


def _summary_charts(entry: Entry, tag: str) -> Layout:
    """On a logarithmic scale, so that a flag's bound of 100 hides nothing."""
    at = f"{tag}/{SUMMARY}"
    progress = {"log10 of the score": ["Multiline", [f"^{re.escape(at)}/score$"]]}
    aspects: dict[str, list[Any]] = {
        f"log10 of {name}": ["Margin", [f"{at}/{name}_{end}" for end in ("mmd2", "lower", "upper")]]
        for name in reversed(entry.report.aspects)
    }
    level, words = ("epsilon", "ε") if entry.threshold else ("floor", "the noise floor")
    bands: dict[str, list[Any]] = {
        f"log10 of the worst bound, and of {words}": ["Multiline", [f"^{re.escape(at)}/({level}|bound)$"]],
        "log10 of the worst band. The line is the noise floor": [
            "Margin",
            [f"{at}/floor", f"{at}/lower", f"{at}/bound"],
        ],
    }
    if entry.report.copied is not None:
        bands["share of near copies"] = ["Multiline", [f"^{re.escape(tag)}/copied$"]]
    return {"is it getting better": progress, "what holds it back": aspects, "is it close enough": bands}


def _stored_layout(folder: str) -> Layout:
    from tensorboard.plugins.custom_scalar import layout_pb2, metadata

    layout: Layout = {}
    for _, value in find(folder, metadata.CONFIG_SUMMARY_TAG):
        for category in layout_pb2.Layout.FromString(value.tensor.string_val[0]).category:
            charts = layout[category.title] = {}
            for chart in category.chart:
                charts[chart.title] = ["Multiline", list(chart.multiline.tag)]
                for band in chart.margin.series[:1]:
                    charts[chart.title] = ["Margin", [band.value, band.lower, band.upper]]
    return layout


_QUEUE = 1024  # It holds an evaluation's scalars, so that they are written without a change of thread for every ten.


class SharedFolder:
    """TensorBoard's Python loader never returns to an older file, so two writers would freeze one's curves.

    So this borrows any other writer that the process has open on the folder, and opens its own only without one.
    """

    def __init__(self, path: str) -> None:
        self.path = path
        self._own: Any = None
        self._borrowed: Any = None
        self._files: set[Path] = set()

    def writer(self, create: bool) -> Any:
        if not self._event_files() <= self._files:
            here = Path(self.path).resolve()
            others = [w for w in alive("SummaryWriter") if w is not self._own and _is_open(w)]
            self._borrowed = next((w for w in others if Path(folder_of(w)).resolve() == here), None)
            if self._borrowed is not None:
                self.close()
        if self._own is None and create and not _is_open(self._borrowed):
            from torch.utils.tensorboard import SummaryWriter

            self._own = SummaryWriter(self.path, max_queue=_QUEUE)
        self._files = self._event_files()
        return self._borrowed if self._own is None and _is_open(self._borrowed) else self._own

    def close(self) -> None:
        own, self._own = self._own, None
        if own is not None:
            own.close()

    def _event_files(self) -> set[Path]:
        return set(Path(self.path).glob("*tfevents*"))


def folder_of(writer: Any) -> str:
    return str(writer.get_logdir() if hasattr(writer, "get_logdir") else writer.logdir)


def _is_open(writer: Any) -> bool:
    return bool(getattr(writer, "all_writers", None))


_LONGEST_RECORD = 2**16  # Longer ones are images and graphs.


def find(folder: str, tag: str) -> Iterator[tuple[int, Any]]:
    """Yields (step, summary value) for `tag`, oldest file first. A remote folder yields nothing."""
    from tensorboard.compat.proto.event_pb2 import Event

    needle = tag.encode()
    for path in sorted(Path(folder).glob("*tfevents*"), key=os.path.getmtime):
        for record in _records(path):
            if needle in record:
                event = Event.FromString(record)
                yield from ((event.step, value) for value in event.summary.value if value.tag == tag)


def _records(path: Path) -> Iterator[bytes]:
    # TensorBoard's own reader checksums every byte in Python, which takes minutes on a run with
    # images. A record is an 8-byte length, a 4-byte checksum, the data and another checksum.
    with path.open("rb") as file:
        while len(header := file.read(12)) == 12:
            (length,) = struct.unpack_from("<Q", header)
            if length > _LONGEST_RECORD:
                file.seek(length + 4, os.SEEK_CUR)
            elif len(record := file.read(length + 4)) == length + 4:  # A kill can cut the last one short.
                yield record[:length]
