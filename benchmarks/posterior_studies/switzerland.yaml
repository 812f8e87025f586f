# The Swiss model and priors of Grinsztajn et al. (2021): ten parameters on a curved ridge.
name: switzerland
model:
  name: seir-lockdown
  compartments: [S, E, I, R, C]
  parameters: [beta, gamma, a, i0, e0, reported, eta, nu, xi]
  let:
    contact: eta + (1 - eta) / (1 + exp(xi * (t - 44 - nu)))
  initial: {S: N - i0 - e0, E: e0, I: i0, R: 0, C: 0}
  transitions:
    - {from: S, to: E, rate: beta * contact * S * I / N}
    - {from: E, to: I, rate: a * E}
    - {from: I, to: R, rate: gamma * I}
    - {to: C, rate: a * E}
  observe: {cases: reported * C, positive: R / N}
  outcomes: {R0: {final: beta / gamma}}
data:
  - {path: switzerland-2020.csv, columns: {cases: report_dt}, counts: new, gaps: unknown}
  - {path: antibodies.csv, columns: {positive: positive}, counts: level}
start: 2020-01-28
fit_until: 2020-06-08
horizon: 133
solver: {method: rk4, step: 0.5}
loss:
  name: likelihood
  observables:
    cases: {distribution: negative-binomial, dispersion: 1 / phi_inv, values: new}
    positive: {distribution: binomial, trials: 775}
parameters:
  beta: normal(2, 1)
  gamma: normal(0.4, 0.5)
  a: normal(0.4, 0.5)
  i0: halfnormal(10)
  e0: halfnormal(10)
  reported: beta(1, 2)
  eta: beta(2.5, 4)
  nu: exponential(0.2)
  xi: uniform(0.5, 1.5)
  phi_inv: exponential(5)
bounds: {beta: [0, 8], gamma: [0.1, 3], a: [0, 3]}
regions: [{code: CH, population: 8570000}]
