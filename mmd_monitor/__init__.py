from ._bandwidth import median_bandwidth
from ._estimate import Estimate
from ._reference import Reference
from ._report import Report
from ._statistic import mmd2

__version__ = "0.1.0"
__all__ = ["Estimate", "Reference", "Report", "median_bandwidth", "mmd2"]
