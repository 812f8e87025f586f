name: outbreak-over
model:
  compartments: [S, E, I, R]
  stages: {E: 4, I: 2}
  infected: [E, I]
  parameters: [R0, cover, q]
  initial: {S: N * (1 - 0.97 * cover), E: 0, I: 1, R: 0}
  transitions:
    - {from: S, to: E, rate: R0 / 4 * (1 - q) * S * I / N}
    - {from: E, to: I, rate: E / 9}
    - {from: I, to: R, rate: I / 4}
  observe: {cases: R, active: E + I}
  outcomes:
    size: {final: cases}
    ends: {last_day: E + I > 0}
data: {path: ../data/outbreak-over.csv, counts: rows, date_column: rash_onset}
start: 2025-02-01
horizon: 2025-09-01
stochastic: {step: 0.5, runs: 500}
loss: {name: likelihood, observables: {cases: {distribution: poisson, values: new}}}
parameters: {R0: 14, cover: 0.88, q: {from: 0, to: 0.8, step: 0.1}}
regions: [{code: school, population: 800}]
