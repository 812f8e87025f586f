model:
  compartments: [E, I, C]
  infected: [E, I]
  parameters: [R, I0]
  initial: {E: I0 * 2 / 3, I: I0, C: 0}
  transitions:
    - {to: E, rate: R / 3 * I}
    - {from: E, to: I, rate: E / 2}
    - {from: I, to: C, rate: I / 3}
  observe: {cases: C}
solver: {method: rk4, step: 1}
samples: 1024
data: {path: ../data/late-versions.csv, nowcast: true}
start: 2024-03-01
ahead: 14
loss: {name: likelihood, observables: {cases: {distribution: negative-binomial, dispersion: 1 / phi_inv, values: new}}}
parameters:
  R: {walk: 7, first: 'lognormal(log(1.3), 0.6)', sd: halfnormal(0.2)}
  I0: lognormal(log(600), 2)
  phi_inv: exponential(5)
regions: [{code: town, population: 10000000}]
