"""Step 3: fit the axes and the counted checks."""
