"""Time and memory: python -m benchmarks --help"""
