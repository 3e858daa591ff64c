# All 109,398 beats of MIT-BIH. Pass --data DIR, or the records are downloaded from PhysioNet.
dataset: mitbih
output: runs/mitbih
# On beats this varied, the published weight of 100 drowns out the discriminator.
moment_weight: 10
generator_lr: 1.5e-3
averaging: 0.99
max_steps: 15000
epsilon: null
auto: true
every: 200
