"""The command `mmd-monitor`, for samples on disk."""
