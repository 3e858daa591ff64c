"""The counted checks, which find what MMD² misses: copies, and faults in a small share of the samples."""
