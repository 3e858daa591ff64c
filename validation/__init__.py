"""Seeded statistical experiments. Each one rewrites its own tables and figures in docs/."""
