"""The families of axes. An axis maps each sample to one number."""
