"""Step 1: read the real data once into a schema, which then reads all generated data."""
