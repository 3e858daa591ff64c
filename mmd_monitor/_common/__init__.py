"""Helpers that all folders share."""
