"""From generated samples to projections, and from those to a report."""
