"""Projects generated samples, and measures how they differ from the real data. The results are numbers."""
