model:
  compartments: [I, C]
  infected: [I]
  parameters: [R, I0]
  initial: {I: I0, C: 0}
  transitions:
    - {to: I, rate: R / 5 * I, tally: C}
    - {from: I, rate: I / 5}
  delays: {late: {of: C, mean: 10, sd: 4}}
  observe: {cases: late}
data: {path: ../data/behind-delay.csv}
start: 2024-01-01
fit_from: 2024-01-25
ahead: 14
behind: 42
loss: {name: likelihood, observables: {cases: {distribution: negative-binomial, dispersion: 1 / phi_inv, values: new}}}
samples: 1024
parameters:
  R: lognormal(log(1.1), 0.3)
  I0: lognormal(log(3000), 3)
  phi_inv: exponential(5)
regions: [{code: town, population: 10000000}]
