"""Shows a comparison to people: as a figure, or as one HTML page."""

try:
    import matplotlib as matplotlib
except ImportError as error:
    raise ImportError(
        "figures and pages need matplotlib, which is mmd-monitor's 'plot' extra. Run: pip install matplotlib"
    ) from error
