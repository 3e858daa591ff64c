"""Stored state: its checksums, its migrations and its files. Only this folder knows a format number."""
