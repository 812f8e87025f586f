name: ridge-end-given
model:
  compartments: [S, E, I, R, C]
  infected: [E, I]
  parameters: [beta, t_I, I0, rho]
  initial: {S: N - I0, E: 0, I: I0, R: 0, C: 0}
  transitions:
    - {from: S, to: E, rate: beta * S * I / N}
    - {from: E, to: I, rate: E / 2}
    - {from: I, to: R, rate: I / t_I}
    - {to: C, rate: E / 2}
  observe: {cases: rho * C}
data: {path: ../data/noisy.csv}
start: 2024-01-06
horizon: 120
loss: {name: likelihood, observables: {cases: {distribution: negative-binomial, dispersion: 60, values: new}}}
parameters: {beta: {from: 0.4, to: 1, points: 13}, t_I: {from: 2, to: 6, points: 9}, I0: {from: 1, to: 100, points: 9, scale: log}, rho: {from: 0.1, to: 0.9, points: 9}}
bounds: {beta: [0.2, 3], t_I: [0.5, 15], I0: [0, 10000], rho: [0.01, 1]}
regions: [{code: A, population: 100000}]
