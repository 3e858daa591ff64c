"""Evaluations during training: where the samples come from, who takes part, and what is kept."""
