"""Shows a comparison to people: as a figure, or as one HTML page."""
