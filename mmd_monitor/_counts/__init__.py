"""Checks that count samples. MMD² is small for a fault in few rows, and blind to copies."""
