name: cut-by-bound
model:
  compartments: [S, I, R]
  infected: [I]
  parameters: [beta, t_I, I0]
  initial: {S: N - I0, I: I0, R: 0}
  transitions:
    - {from: S, to: I, rate: beta * S * I / N}
    - {from: I, to: R, rate: I / t_I}
  observe: {in_bed: I}
  solver: {method: rk4, step: 0.125}
data: {path: boarding-school-1978.csv, columns: {in_bed: in_bed}, counts: level}
start: 1978-01-21
horizon: 20
loss: {name: likelihood, observables: {in_bed: {distribution: negative-binomial, dispersion: 1 / phi}}}
parameters:
  beta: {from: 1, to: 9, points: 9}
  t_I: {from: 1, to: 4, points: 7}
  I0: {from: 0.45, to: 10, points: 7, scale: log}
  phi: {from: 0.003, to: 1, points: 5, scale: log}
bounds: {beta: [0.3, 30], t_I: [0.5, 10], I0: [0.45, 50], phi: [0, 4]}
priors: {beta: "lognormal(log(2.5), 0.7)", t_I: "lognormal(log(2), 0.5)", I0: "lognormal(0, 1)", phi: exponential(5)}
regions: [{code: school, population: 763}]
