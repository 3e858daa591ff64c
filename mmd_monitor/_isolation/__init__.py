"""Keeping the monitor and the training run out of each other's way."""
