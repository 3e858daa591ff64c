# All 109,398 beats of MIT-BIH. Pass --data DIR, or the records are downloaded from PhysioNet.
dataset: mitbih
output: runs/mitbih
autoencoder_steps: 3000
supervisor_steps: 500
max_steps: 12000
epsilon: 0.005
every: 200
