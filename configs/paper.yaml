# The model of mitbih.yaml on the paper's schedule: 20,000 joint steps without a stop, on the paper's axes, with its figures.
dataset: mitbih
output: runs/paper
moment_weight: 10
generator_lr: 1.5e-3
averaging: 0.99
max_steps: 20000
epsilon: null
every: 1000
paper_figures: true
thorough: false
