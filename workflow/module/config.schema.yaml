$schema: https://json-schema.org/draft/2020-12/schema
type: object
additionalProperties: false
properties:
  studies:
    description: The folder of the study files. Each is fitted.
    type: string
    default: studies
  analyses:
    description: By study, what to do besides the fit, with the options of that command.
    type: object
    default: {}
    additionalProperties:
      type: [object, "null"]
      additionalProperties: false
      properties:
        fit:
          type: [object, boolean, "null"]
          additionalProperties: false
          properties:
            covariance: {$ref: "#/$defs/covariance"}
            guesses:
              description: Values by name, or the folder of a stored fit.
              type: [object, string]
              additionalProperties: {type: number}
            starts: {type: integer, minimum: 1}
            allow_flat: {type: boolean}
        profile:
          type: [object, boolean, "null"]
          additionalProperties: false
          properties:
            covariance: {$ref: "#/$defs/covariance"}
        calibrate:
          type: [object, boolean, "null"]
          additionalProperties: false
          properties:
            runs: {type: integer, minimum: 2, maximum: 10000000}
            covariance: {$ref: "#/$defs/covariance"}
        sample:
          type: [object, boolean, "null"]
          additionalProperties: false
          properties:
            draws: {type: integer, minimum: 10}
            chains: {type: integer, minimum: 1}
            acceptance: {type: number, minimum: 0.5, exclusiveMaximum: 1}
        predict:
          type: [object, boolean, "null"]
          additionalProperties: false
          properties:
            data: {$ref: "#/$defs/data"}
        simulate:
          type: [object, boolean, "null"]
          additionalProperties: false
          properties:
            data: {$ref: "#/$defs/data"}
            times: {type: array, items: {type: number}}
            fit: {$ref: "#/$defs/from_fit"}
        track:
          type: [object, boolean, "null"]
          additionalProperties: false
          properties:
            data: {$ref: "#/$defs/data"}
            horizon: {type: integer, minimum: 1}
            fit: {$ref: "#/$defs/from_fit"}
        design:
          type: [object, boolean, "null"]
          additionalProperties: false
          properties:
            data: {$ref: "#/$defs/data"}
            fit: {$ref: "#/$defs/from_fit"}
        compare:
          type: object
          additionalProperties: false
          required: [with]
          properties:
            with: {type: array, items: {type: string}, minItems: 1, uniqueItems: true}
            nested: {type: boolean}
  accept_red:
    description: Studies whose red verdict the text discusses. They get a plain note, not a red one.
    type: array
    items: {type: string}
    default: []
  files:
    description: Files outside paper/ that the text reads, such as the figures of your own rules.
    type: array
    items: {type: string}
    default: []
  seed:
    description: Of the simulated noise and of the chains.
    type: integer
    minimum: 0
    maximum: 4294967295
    default: 1
  solver:
    description: auto is Newton's method, then IPOPT.
    enum: [auto, newton, ipopt]
    default: auto
  chunk_size:
    description: The runs of a calibration in one job. No result depends on it.
    type: integer
    minimum: 1
    default: 2500
$defs:
  data:
    description: A file in place of the study's, by its path from the project's folder.
    type: string
  from_fit:
    description: False takes the study's guesses, though it has a fit.
    type: boolean
  covariance: {enum: [auto, hessian, gauss-newton, sandwich, coloured]}
