$schema: https://json-schema.org/draft/2020-12/schema
type: object
additionalProperties: false
properties:
  quick:
    description: Build a draft from small runs, in results/quick/.
    type: boolean
  seed:
    description: Seed of all simulated data. A data set depends on this and on its index only.
    $ref: "#/$defs/seed"
  chain_seed:
    description: Seed of the samplers.
    $ref: "#/$defs/seed"
  solver:
    description: For the paper's two experiments and your studies. auto is Newton, then IPOPT.
    enum: [auto, newton, ipopt]
  runs:
    description: Van der Pol data sets to fit.
    $ref: "#/$defs/runs"
  loose_runs:
    description: Van der Pol data sets made from the loosely integrated truth.
    $ref: "#/$defs/runs"
  chunk_size:
    description: Fits in one job, for Van der Pol and for your studies. No result depends on it.
    $ref: "#/$defs/count"
  estimator_runs:
    description: Duffing experiments on which to compare the joint and the marginal estimator.
    $ref: "#/$defs/runs"
  estimator_chunk_size:
    description: Duffing fits in one job. No result depends on it.
    $ref: "#/$defs/count"
  coloured_runs:
    description: Data sets of the decay under each kind of noise.
    $ref: "#/$defs/runs"
  situation_runs:
    description: Data sets in each of the situations in which the default intervals are tested.
    $ref: "#/$defs/runs"
  chains:
    description: Chains of each sampler.
    type: integer
    minimum: 1
    maximum: 100
  gibbs_cycles:
    description: Cycles in each chain of the hybrid sampler.
    $ref: "#/$defs/iterations"
  hmc_draws:
    description: Draws kept from each chain of Hamiltonian Monte Carlo.
    $ref: "#/$defs/iterations"
  studies:
    description: A folder of study files, or one such file, to fit instead of building the article.
    type: [string, "null"]
  calibration_runs:
    description: With `studies`, the runs of each study's calibration; 0 for none.
    type: integer
    minimum: 0
    maximum: 10000000
  van_der_pol:
    type: object
    additionalProperties: false
    properties:
      truth:
        type: object
        additionalProperties: false
        properties:
          mu: {type: number}
          sigma: {$ref: "#/$defs/positive"}
          x1(0): {type: number}
          x2(0): {type: number}
      end: {$ref: "#/$defs/end"}
      period: {$ref: "#/$defs/period"}
      tolerance:
        description: Of the integration of the true path.
        type: number
        minimum: 1.0e-13
        maximum: 1.0e-2
  duffing:
    type: object
    additionalProperties: false
    properties:
      truth:
        type: object
        additionalProperties: false
        properties:
          a: {type: number}
          b: {type: number}
          d: {type: number}
          sigma_y: {$ref: "#/$defs/positive"}
          x(0): {type: number}
          z(0): {type: number}
      end: {$ref: "#/$defs/end"}
      period: {$ref: "#/$defs/period"}
      step:
        description: Of the order 1.5 scheme that simulates the true path.
        type: number
        minimum: 1.0e-4
        maximum: 0.05
  gibbs:
    type: object
    additionalProperties: false
    properties:
      gibbs_scale: {$ref: "#/$defs/positive", description: Of a step in one variable.}
      full_scale: {$ref: "#/$defs/positive", description: "Of a step in all n, times √n."}
      period: {$ref: "#/$defs/count", description: Cycles between full steps.}
  check_end:
    description: Where the check of the theorem cuts the Duffing record. Its work grows as the cube.
    type: number
    minimum: 5
    maximum: 50
  decay:
    type: object
    additionalProperties: false
    properties:
      truth:
        type: object
        additionalProperties: false
        properties:
          k: {$ref: "#/$defs/positive"}
          sigma: {$ref: "#/$defs/positive"}
          x(0): {type: number}
      end: {$ref: "#/$defs/end"}
      period: {$ref: "#/$defs/period"}
  noises:
    description: Coefficients of e[k] = Σ ar[j] e[k-1-j] + w[k] + Σ ma[j] w[k-1-j], for white w.
    type: object
    additionalProperties: false
    properties:
      white: {type: object, additionalProperties: false}
      ar1: {$ref: "#/$defs/noise"}
      ar2: {$ref: "#/$defs/noise"}
      ma: {$ref: "#/$defs/noise"}

$defs:
  seed: {type: integer, minimum: 0, maximum: 4294967295}
  count: {type: integer, minimum: 1}
  runs: {type: integer, minimum: 2, maximum: 10000000}
  iterations: {type: integer, minimum: 20, maximum: 1000000}
  positive: {type: number, exclusiveMinimum: 0}
  end: {description: Time of the last sample., type: number, minimum: 5, maximum: 10000}
  period: {description: Time between samples., type: number, minimum: 0.001, maximum: 1}
  noise:
    type: object
    additionalProperties: false
    properties:
      ar: {type: array, items: {type: number}}
      ma: {type: array, items: {type: number}}
