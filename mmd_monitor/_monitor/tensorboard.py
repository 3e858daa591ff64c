"""Writing reports and chart layouts to TensorBoard, and reading earlier values back from its event files."""

from __future__ import annotations

import math
import os
import re
import struct
import textwrap
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar

from .._common.checks import warn
from ..warnings import OutputWarning
from .logs import SUMMARY, Entry, Failures, Output, as_utf8, axis_tags, spelled

Charts = dict[str, dict[str, list[Any]]]


def check_writer(writer: Any) -> None:
    if not (writer is None or isinstance(writer, str | os.PathLike) or hasattr(writer, "add_scalar")):
        raise TypeError(f"writer must be a folder or a SummaryWriter, but got {type(writer).__name__}.")


class TensorBoardLog(Output):
    """Writes scalars, their Custom Scalars layout and an optional picture, under one tag of one run.

    Args:
        writer: A folder, whose writer this object opens and closes, or someone else's SummaryWriter.
        clock: Gives the step to log at, if that is not the monitor's.
    """

    def __init__(self, writer: Any, tag: str, clock: Callable[[], int] | None = None) -> None:
        self._path = os.fspath(writer) if isinstance(writer, str | os.PathLike) else None
        self._folder = None if self._path is None else Folder.at(self._path)
        self._writer: Any = writer if self._folder is None else None
        # tensorboardX replaces most punctuation in a tag, but not in a layout.
        self._is_verbatim = "tensorboardX" not in str(type(writer).__mro__)
        self._title, self._clock = as_utf8(tag), clock
        self._tag = self._title if self._is_verbatim else "/".join(map(spelled, tag.strip("/").split("/")))
        self._failures, self._background = Failures(), _Background()
        self._charted: Sequence[str] = ()  # The axes in the layout that was last written.
        self._logged: dict[int, float] = {}  # The bounds that the folder held when the run was resumed.
        self._logged_until, self._told = -1, False

    def resume(self) -> None:
        """Skips the steps that an interrupted run has logged already, so that no curve doubles back.

        TensorBoard's `purge_step` would drop the user's own curves too.
        """

        with self._failures.survived("read the earlier TensorBoard log"):
            found = find(self._flushed_folder(), f"{self._tag}/upper")
            self._logged = {step: value.simple_value for step, value in found}
            self._logged_until, self._told = max(self._logged, default=-1), False

    def write(self, entry: Entry) -> None:
        step, report, picture = self._clock() if self._clock else entry.step, entry.report, entry.picture
        if step <= self._logged_until:
            self._check_repeated(step, report.upper)
            return
        with self._failures.survived("write to TensorBoard"):
            scalars, pixels = entry.scalars(self._tag, self._is_verbatim), picture and picture()
            layout = None if self._charted == entry.axes else self._layout(entry)

            def add(writer: Any) -> None:
                for name, value in scalars.items():
                    writer.add_scalar(name, value, step)
                if layout is not None:
                    writer.add_custom_scalars(layout)
                self._add_text(writer, "report", str(report), step)
                if entry.events:
                    self._add_text(writer, "events", "\n".join(map(str, entry.events)), step)
                if pixels is not None:
                    writer.add_image(f"{self._tag}/diagnostics", pixels, step, dataformats="HWC")

            self._send(add)
            self._charted = entry.axes
            if self._folder is not None and self._folder.has_another_writer():
                self._failures.tell(
                    "another writer",
                    f"another SummaryWriter is writing to {self._path} too. Nothing is lost, but a running TensorBoard "
                    "may follow only the newer one. Pass your SummaryWriter as writer=, or use a subfolder.",
                )

    def say(self, topic: str, text: str, step: int) -> None:
        with self._failures.survived("write to TensorBoard"):
            at = self._clock() if self._clock else step
            self._send(lambda writer: self._add_text(writer, topic, textwrap.fill(text, 100), at))

    def close(self) -> None:
        if self._folder is not None:
            with self._failures.survived("close the TensorBoard log"):
                self._background.run(self._folder.close)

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

    def _send(self, add: Callable[[Any], None]) -> None:
        """Calls `add` with the writer, and flushes."""

        def work() -> None:
            writer = self._writer if self._folder is None else self._folder.open()
            try:
                add(writer)
            finally:
                self._flush(writer)

        self._background.run(work)

    def _flush(self, writer: Any) -> None:
        try:
            writer.flush()
        except Exception:
            # One failed write ends the writer's thread for good, and may leave half a record in its file. So the next
            # write must open a new file, which a SummaryWriter does when it has none, as after `close()`.
            if self._folder is not None:
                self._folder.writer = None
            elif hasattr(writer, "all_writers"):
                writer.file_writer = writer.all_writers = None
            raise

    def _add_text(self, writer: Any, topic: str, text: str, step: int) -> None:
        """The text is indented, so that Markdown shows every character of a column's name unchanged."""
        if hasattr(writer, "add_text"):
            writer.add_text(f"{self._tag}/{topic}", as_utf8(textwrap.indent(text, "    ")), step)

    def _flushed_folder(self) -> str:
        if self._path is not None:  # The monitors flush after each write.
            return self._path
        self._send(lambda _: None)
        return str(self._writer.get_logdir() if hasattr(self._writer, "get_logdir") else self._writer.logdir)

    def _layout(self, entry: Entry) -> Charts:
        tag, report = self._tag, entry.report
        bounds = [f"^{re.escape(tag)}/{name}$" for name in ("upper", "rule_bound", "epsilon")]
        charts = {"worst bound": ["Multiline", bounds]}
        tags = axis_tags(tuple(report.axes), self._is_verbatim)
        for axis in reversed(entry.axes):
            charts[as_utf8(axis)] = ["Margin", [f"{tag}/{tags[axis]}/{name}" for name in ("mmd2", "lower", "upper")]]

        # A run shows only its last layout, so ours must repeat what others have added. The files
        # know of every earlier layout, and the writer or folder remembers ours in case it is remote.
        layout: Charts = vars(self._folder or self._writer).setdefault("_mmd_monitor_layout", {})
        with self._failures.survived("read the run's Custom Scalars layout"):
            layout.update(_stored_layout(self._flushed_folder()))
        # A browser keeps the order of categories, but reverses the bands within one.
        layout.update({f"{self._title}: {title}": part for title, part in _summary_charts(entry, tag).items() if part})
        layout.pop(self._title, None)
        layout[self._title] = charts
        return layout


_PATIENCE = 60.0  # Seconds that training waits for a writer. Even a remote folder answers sooner.


class _Background:
    """Runs calls to a writer in a thread of their own, one after the other, and waits for each.

    Python raises KeyboardInterrupt only in the main thread. There it could leave the lock of the writer's queue held,
    and closing the writer would then hang.
    """

    def __init__(self) -> None:
        self._latest: threading.Thread | None = None
        self._turn: Any = None  # A lock, which exists only while a thread may be running.
        self._is_stuck = False

    def run(self, work: Callable[[], None]) -> None:
        turn, failures = self._turn or threading.Lock(), []

        def run() -> None:
            try:
                with turn:  # After an interrupt, an earlier thread may still be working, or may not have begun.
                    if self._latest is threading.current_thread():
                        work()
            except BaseException as error:
                failures.append(error)

        if not (self._is_stuck and turn.locked()):
            self._latest, self._turn = threading.Thread(target=run, name="mmd-monitor writer", daemon=True), turn
            self._latest.start()
            self._latest.join(_PATIENCE)
            self._is_stuck = self._latest.is_alive()
        if self._is_stuck:
            raise TimeoutError(f"the writer has not answered for {_PATIENCE:g} s")
        self._latest = self._turn = None
        if failures:
            raise failures.pop()


def _summary_charts(entry: Entry, tag: str) -> Charts:
    """Returns the overview charts. Their scale is logarithmic, so that a flag axis's bound of 100 hides nothing."""
    at = f"{tag}/{SUMMARY}"
    progress = {"log10 of the score": ["Margin", [f"{at}/score", f"{at}/score_lower", f"{at}/score_upper"]]}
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
    if entry.report.overfit is not None:
        bands["share that is overfitted"] = ["Multiline", [f"^{re.escape(tag)}/overfit$"]]
    if entry.report.diversity is not None:
        progress["diversity, where the real data has 1"] = ["Multiline", [f"^{re.escape(tag)}/diversity$"]]
    return {"is it getting better": progress, "what holds it back": aspects, "is it close enough": bands}


def _stored_layout(folder: str) -> Charts:
    from tensorboard.plugins.custom_scalar import layout_pb2, metadata

    layout: Charts = {}
    for _, value in find(folder, metadata.CONFIG_SUMMARY_TAG):
        for category in layout_pb2.Layout.FromString(value.tensor.string_val[0]).category:
            charts = layout[category.title] = {}
            for chart in category.chart:
                charts[chart.title] = ["Multiline", list(chart.multiline.tag)]
                for band in chart.margin.series[:1]:
                    charts[chart.title] = ["Margin", [band.value, band.lower, band.upper]]
    return layout


# The writer's queue size. It fits one evaluation's scalars, which avoids a thread switch after every ten.
_QUEUE = 1024


class Folder:
    """A folder with one writer, which all monitors of this process share.

    TensorBoard's Python loader never returns to an older event file. So with two writers on one folder, the curves
    of the first would freeze until TensorBoard is restarted.
    """

    _open: ClassVar[weakref.WeakValueDictionary[tuple[int, Path], Folder]] = weakref.WeakValueDictionary()

    def __init__(self, path: str) -> None:
        self._path = path
        self.writer: Any = None
        self._own_files: set[Path] = set()
        self._other_files: dict[Path, int] | None = None  # Other writers' file sizes at the last check.

    @classmethod
    def at(cls, path: str) -> Folder:
        """A forked process gets a writer of its own, since the thread that writes does not survive a fork."""
        return cls._open.setdefault((os.getpid(), Path(path).resolve()), cls(path))

    def open(self) -> Any:
        if self._own_files and not self._own_files <= self._event_files():  # The user has emptied the folder.
            self.writer, self._own_files = None, set()
        if self.writer is None:
            from torch.utils.tensorboard import SummaryWriter

            before = self._event_files()
            try:
                self.writer = SummaryWriter(self._path, max_queue=_QUEUE)
            finally:
                self._own_files |= self._event_files() - before
        return self.writer

    def has_another_writer(self) -> bool:
        """Whether somebody else's event file has appeared or grown since the last call."""
        sizes = {path: path.stat().st_size for path in self._event_files() - self._own_files}
        before, self._other_files = self._other_files, sizes
        return before is not None and not sizes.items() <= before.items()

    def close(self) -> None:
        """Closes the writer. The next write opens a new event file."""
        writer, self.writer = self.writer, None
        if writer is not None:
            writer.close()

    def _event_files(self) -> set[Path]:
        return set(Path(self._path).glob("*tfevents*"))


_LONGEST_RECORD = 2**16  # Bytes. Longer records are images and graphs, and are skipped.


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
            elif len(record := file.read(length + 4)) == length + 4:  # A killed run may truncate the last record.
                yield record[:length]
