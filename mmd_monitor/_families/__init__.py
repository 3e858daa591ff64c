"""The families of axes, one to a file. `_plan` says which data gets which."""
