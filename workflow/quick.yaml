# What `--config quick=true` changes. Values given on the command line still come first.

runs: 200
loose_runs: 100
chunk_size: 100
estimator_runs: 8
coloured_runs: 40
situation_runs: 3

chains: 2
gibbs_cycles: 60
hmc_draws: 150
