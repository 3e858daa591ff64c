"""Reads real and generated data into blocks of rows, splits the real rows, and scales them."""
