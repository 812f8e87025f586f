model:
  compartments: [S, E, I, R]
  stages: {E: 4}
  parameters: [R0, t_E]
  initial: {S: N - 100, E: 0, I: 100, R: 0}
  transitions:
    - {from: S, to: E, rate: R0 / 3 * S * I / N}
    - {from: E, to: I, rate: E / t_E}
    - {from: I, to: R, rate: I / 3}
  observe: {cases: R}
data: {path: ../data/stages-step-cuts.csv}
start: 0
horizon: 150
loss: {name: likelihood, observables: {cases: {distribution: poisson, values: new}}}
samples: 1024
parameters: {R0: "uniform(1, 4)", t_E: "uniform(0.5, 4)"}
regions: [{code: town, population: 1000000}]
