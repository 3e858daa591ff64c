"""Fits the axes and the checks on the real data. The result is a `Fitted`, which never changes."""
