"""From real data to a `Scorer`."""
