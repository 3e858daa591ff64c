"""Step 4: index the real projections. The result is the `Reference`."""
