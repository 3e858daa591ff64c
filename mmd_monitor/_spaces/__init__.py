"""The forms in which the axes see a sample: as it is, or on a common scale."""
