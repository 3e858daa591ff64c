"""The run: evaluates during training, decides when to stop, and logs."""
