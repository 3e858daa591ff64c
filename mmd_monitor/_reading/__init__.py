"""Step 1: infer a schema from the real data. All generated data is then read with that schema."""
