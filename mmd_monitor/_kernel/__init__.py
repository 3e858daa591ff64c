"""The twelve kernel sums behind an estimate: by a scan, a table, Gram matrices or random features."""
