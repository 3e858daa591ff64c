# Five minutes of ECG that ship with sleepecg, so nothing is downloaded. --help lists all settings.
dataset: toy
output: runs/quick
autoencoder_steps: 2000
supervisor_steps: 300
max_steps: 3000
epsilon: 0.04
every: 50
