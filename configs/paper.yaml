# The paper's schedule: 20,000 joint steps without a stop, evaluated every 1,000, with its figures.
dataset: mitbih
output: runs/paper
autoencoder_steps: 3000
supervisor_steps: 500
max_steps: 20000
epsilon: null
every: 1000
paper_figures: true
