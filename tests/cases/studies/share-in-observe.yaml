model:
  compartments: [I, C]
  inputs: {tested: [t]}
  infected: [I]
  parameters: [R, I0]
  initial: {I: I0, C: 0}
  transitions:
    - {to: I, rate: R / 5 * I, tally: C}
    - {from: I, rate: I / 5}
  observe: {cases: tested * C}
inputs: {tested: {2024-03-01: 0.2, 2024-04-11: 0.3}}
data: {path: ../data/share-in-observe.csv}
start: 2024-03-01
ahead: 14
loss: {name: likelihood, observables: {cases: {distribution: poisson, values: new}}}
samples: 1024
parameters:
  R: lognormal(log(1), 0.3)
  I0: lognormal(log(5000), 1)
regions: [{code: town, population: 10000000}]
