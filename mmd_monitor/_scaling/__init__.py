"""Step 2: split the real rows, and fit the scaling on the held-out part."""
