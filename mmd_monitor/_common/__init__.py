"""Helpers that all steps share: checks of options, tensors, stored state, and isolation from the training run."""
