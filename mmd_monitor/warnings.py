"""The kinds of warning, each of which can be filtered on its own.

Examples:
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", RangeWarning)
"""


class MonitorWarning(UserWarning):
    """Every warning of this library."""


class RangeWarning(MonitorWarning):
    """Real and generated values lie in different ranges."""


class ImageWarning(MonitorWarning):
    """Generated images differ from the real ones in size or channels, or an encoder has to guess its preprocessing."""


class SoftOutputWarning(MonitorWarning):
    """A real column holds only 0 and 1, and the generated one values in between."""


class RepeatedBatchWarning(MonitorWarning):
    """The sampler returns the same batch each time, so only one batch is compared."""


class GroupsWarning(MonitorWarning):
    """The groups, or the independent blocks of recordings, are so few that only large faults can be seen."""


class ConditionWarning(MonitorWarning):
    """Each flat sample is an image and a few more values, which look like a condition."""


class MaskWarning(MonitorWarning):
    """A masked array has masked values, whose samples are left out or count against the generator."""


class AmbiguousDateWarning(MonitorWarning):
    """Day and month of a column of texts could be either way round."""


class MissingKeyWarning(MonitorWarning):
    """A batch has several tensors that could be samples, and only the first is watched."""


class ListWarning(MonitorWarning):
    """A list of arrays is read as batches, but could be samples."""


class WindowWarning(MonitorWarning):
    """Some recordings are shorter than `window`, or generated rows are not in the order of their times."""


class IgnoredColumnWarning(MonitorWarning):
    """An identifier or free-text column is left out."""


class PartialMetricsWarning(MonitorWarning):
    """`Reference.metrics` uses only some of the real rows."""


class PartialCopySearchWarning(MonitorWarning):
    """The real recordings are so long that copies are sought in only a part of them."""


class NoiseFloorWarning(MonitorWarning):
    """ε is under the noise floor."""


class NonFiniteWarning(MonitorWarning):
    """Generated samples hold NaN or infinity."""


class ScheduleWarning(MonitorWarning):
    """An evaluation or a stop did not happen when it was due."""


class OutputWarning(MonitorWarning):
    """A log or a checkpoint could not be written, or is not what it seems."""
