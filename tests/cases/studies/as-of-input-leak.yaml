model:
  compartments: [I, C]
  inputs: {mobility: [t]}
  parameters: [R, I0]
  initial: {I: I0, C: 0}
  transitions:
    - {to: I, rate: mobility * R / 5 * I, tally: C}
    - {from: I, rate: I / 5}
  observe: {cases: C}
data: {path: ../data/as-of-input-leak.csv}
inputs: {mobility: {path: ../data/as-of-input-leak-mobility.csv}}
start: 2024-03-01
ahead: 14
loss: {name: likelihood, observables: {cases: {distribution: poisson, values: new}}}
samples: 1024
parameters:
  R: lognormal(log(1.3), 0.3)
  I0: lognormal(log(100), 1)
regions: [{code: town, population: 10000000}]
