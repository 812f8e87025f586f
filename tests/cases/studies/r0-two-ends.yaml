name: r0-two-ends
model:
  compartments: [S, E, I, R, C]
  infected: [E, I]
  parameters: [beta, rho]
  initial: {S: N - 10, E: 0, I: 10, R: 0, C: 0}
  transitions:
    - {from: S, to: E, rate: beta * S * I / N}
    - {from: E, rate: E / 2}
    - {to: I, rate: E / 2}
    - {from: I, to: R, rate: I / 4}
    - {to: C, rate: E / 2}
  observe: {cases: rho * C}
data: {path: ../data/weekly.csv}
start: 2024-01-06
horizon: 120
loss: {name: likelihood, observables: {cases: {distribution: poisson, values: new}}}
parameters: {beta: 0.6, rho: 0.3}
regions: [{code: A, population: 100000}]
