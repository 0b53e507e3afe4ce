# The full build. Change a top-level value with `./run --config runs=2000`, or anything with
# `./run --configfile mine.yaml`. config.schema.yaml explains each key and sets its limits.

quick: false
seed: 1
chain_seed: 2
solver: auto

runs: 10000
loose_runs: 1000
chunk_size: 5000
estimator_runs: 200
estimator_chunk_size: 200
coloured_runs: 400
situation_runs: 200

chains: 4
gibbs_cycles: 1500
hmc_draws: 1000

studies: null
calibration_runs: 0

van_der_pol:
  truth: {mu: 2.0, sigma: 0.1, x1(0): 0.0, x2(0): 1.0}
  end: 20
  period: 0.1
  tolerance: 1.0e-10

duffing:
  truth: {a: 1.0, b: -1.0, d: 0.2, sigma_y: 0.1, x(0): 1.0, z(0): 1.0}
  end: 200
  period: 0.1
  step: 0.005

gibbs: {gibbs_scale: 3.2, full_scale: 1.8, period: 15}

check_end: 10

decay:
  truth: {k: 0.5, sigma: 0.05, x(0): 1.0}
  end: 9.98
  period: 0.02

noises:
  white: {}
  ar1: {ar: [0.8]}
  ar2: {ar: [1.2, -0.4]}
  ma: {ma: [1.0, 0.8, 0.5]}
