"""Step 5: compare generated samples with the reference, and say what is wrong."""
