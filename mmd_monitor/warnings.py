"""The kinds of warning, each of which can be filtered on its own.

Examples:
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", OverlapWarning)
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
    """The sampler returns the same batch each time."""


class OverlapWarning(MonitorWarning):
    """Real samples are overlapping windows of one series, or its successive steps."""


class RepeatedRowsWarning(MonitorWarning):
    """Most real rows occur several times."""


class GroupsWarning(MonitorWarning):
    """Real rows come in groups and `groups` was not given, or the groups or the blocks of recordings are few."""


class ConditionWarning(MonitorWarning):
    """What was passed as labels, or joined to the samples, looks like a condition."""


class NeedsFeaturesWarning(MonitorWarning):
    """The samples are token ids or point clouds, which cannot be compared value by value."""


class PhaseWarning(MonitorWarning):
    """Real windows all start at one phase of a cycle, and generated ones at any."""


class MaskWarning(MonitorWarning):
    """A masked array has masked values."""


class AmbiguousDateWarning(MonitorWarning):
    """Day and month of a column of texts could be either way round."""


class MissingKeyWarning(MonitorWarning):
    """A batch has several tensors that could be samples, and only the first is watched."""


class ListWarning(MonitorWarning):
    """A list of arrays is read as batches, but could be samples."""


class WindowWarning(MonitorWarning):
    """Some recordings are shorter than `window` or may be misread, or `update()` got more samples than are kept."""


class FitFractionWarning(MonitorWarning):
    """`fit_fraction=0` biases the bounds on so few, wide rows."""


class ChangedFeaturesWarning(MonitorWarning):
    """`features` does not compute what it did when the reference was saved."""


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
