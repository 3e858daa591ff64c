"""How far a generative model's samples are from the real data, how sure that is, and when to stop."""

import importlib as _importlib
import typing as _typing

from . import warnings as warnings
from ._store import pickles as _pickles  # noqa: F401
from ._version import __version__ as __version__

if _typing.TYPE_CHECKING:
    from ._data.encoder import Encoder as Encoder
    from ._estimate import Estimate as Estimate
    from ._estimate.statistic import median_bandwidth as median_bandwidth
    from ._estimate.statistic import mmd2 as mmd2
    from ._monitor.monitor import MMDMonitor as MMDMonitor
    from ._reference import Reference as Reference
    from ._report import Event as Event
    from ._report import Finding as Finding
    from ._report import Report as Report
    from ._rules import PlateauRule as PlateauRule
    from ._rules import Rule as Rule
    from ._rules import ThresholdRule as ThresholdRule

# They are imported when one is first used, so that the command's --help does not wait for torch.
_MODULES = {
    "Encoder": "_data.encoder",
    "Estimate": "_estimate",
    "Event": "_report",
    "Finding": "_report",
    "MMDMonitor": "_monitor.monitor",
    "PlateauRule": "_rules",
    "Reference": "_reference",
    "Report": "_report",
    "Rule": "_rules",
    "ThresholdRule": "_rules",
    "median_bandwidth": "_estimate.statistic",
    "mmd2": "_estimate.statistic",
}
__all__ = list(_MODULES)

if not _typing.TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        for each, module in _MODULES.items():
            globals()[each] = getattr(_importlib.import_module(f".{module}", __name__), each)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *_MODULES})
