model: sir
data: {path: ../data/last-day-zero.csv}
start: 2025-01-04
horizon: 140
loss: {name: likelihood, observables: {cases: {distribution: negative-binomial, dispersion: 50, values: new}}}
parameters:
  R0: {from: 1.2, to: 2.4, step: 0.02}
  t_I: 4
  I0: {from: 2, to: 200, points: 21, scale: log}
  reported: {from: 0.05, to: 0.2, step: 0.01}
regions: [{code: town, population: 500000}]
