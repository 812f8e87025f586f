name: rt-denominator
model:
  compartments: [S, E, I, R, C]
  infected: [E, I]
  parameters: [beta, rho]
  initial: {S: N - 10, E: 0, I: 10, R: 0, C: 0}
  transitions:
    - {from: S, to: E, rate: beta * S * I / (S + E + I + R)}
    - {from: E, to: I, rate: E / 3}
    - {from: I, to: R, rate: I / 5}
    - {to: C, rate: E / 2}
  observe: {cases: rho * C}
data: {path: ../data/weekly.csv}
start: 2024-01-06
horizon: 120
loss: {name: likelihood, observables: {cases: {distribution: poisson, values: new}}}
parameters: {beta: 0.8, rho: 0.3}
regions: [{code: A, population: 100000}]
