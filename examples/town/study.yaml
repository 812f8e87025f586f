# Four weeks of simulated cases. The truth is R0 = 2, I0 = 20 and reported = 0.2.
name: town
model: sir                       # built in; or write your own
data: {path: cases.csv}          # the columns date and new_cases
start: 2024-01-01
horizon: 120                     # days to project
loss: {name: likelihood, observables: {cases: {distribution: poisson}}}
parameters:
  R0: {from: 1.2, to: 3.2, step: 0.05}
  t_I: 5                         # infectious days, fixed
  I0: {from: 1, to: 200, points: 30, scale: log}
  reported: {from: 0.025, to: 1, step: 0.025}
regions: [{code: town, population: 50000}]
