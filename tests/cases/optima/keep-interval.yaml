name: keep-interval
model:
  compartments: [C]
  parameters: [a]
  initial: {C: 0}
  transitions: [{to: C, rate: a * a if t < 14 else 5 + a}]
  observe: {cases: C}
data: {path: ../data/twin.csv}
start: 2024-01-06
horizon: 100
loss: {name: likelihood, observables: {cases: {distribution: poisson, values: new}}}
parameters: {a: [-3, -2.4, -1, 0, 1, 2, 3]}
keep: 95%CI
regions: [{code: A, population: 100000}]
