# Five minutes of ECG that ship with sleepecg, so nothing is downloaded. --help lists all settings.
dataset: toy
output: runs/quick
autoencoder_steps: 2000
supervisor_steps: 300
max_steps: 6000
# This small model never gets close enough for an honest epsilon, so the run stops when it no longer improves.
epsilon: null
auto: true
every: 50
