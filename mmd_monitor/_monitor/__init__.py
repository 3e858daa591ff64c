"""Step 6: evaluate during training, decide when to stop, and log."""
