"""How far a generative model's samples are from the real data, how sure that is, and when to stop."""

from ._estimate import Estimate
from ._kernel.bandwidth import median_bandwidth
from ._monitor.monitor import MMDMonitor
from ._reference import Reference
from ._report import Report
from ._rules import PlateauRule, Rule, ThresholdRule
from ._statistic import mmd2

__version__ = "0.2.0"
__all__ = [
    "Estimate",
    "MMDMonitor",
    "PlateauRule",
    "Reference",
    "Report",
    "Rule",
    "ThresholdRule",
    "median_bandwidth",
    "mmd2",
]
