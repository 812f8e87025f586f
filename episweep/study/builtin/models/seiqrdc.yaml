# López and Rodó (2020): SEIR with reported cases in quarantine (Q) and a confined class (C).
name: seiqrdc
compartments: [S, E, I, Q, R, D, C]
parameters: [alpha, beta, gamma, delta, lambda_0, lambda_1, k_0, k_1, E0, I0, Q0, tau, mu]
defaults:
  tau: 0.0333333333333             # release from confinement, 1/30 a day
  mu: 3.42465753425e-5             # births and natural deaths, 1/(80 × 365) a day
let:
  recovery: lambda_0 * (1 - exp(-lambda_1 * t))
  mortality: k_0 * exp(-k_1 * t)
initial: {S: N - E0 - I0 - Q0, E: E0, I: I0, Q: Q0, R: 0, D: 0, C: 0}
transitions:
  - {from: S, to: E, rate: beta * S * I / N}
  - {from: S, to: C, rate: alpha * S}
  - {from: C, to: S, rate: tau * C}
  - {from: E, to: I, rate: gamma * E}
  - {from: I, to: Q, rate: delta * I}
  - {from: Q, to: R, rate: recovery * Q}
  - {from: Q, to: D, rate: mortality * Q}
  - {to: S, rate: mu * N}
  - {from: S, rate: mu * S}
  - {from: E, rate: mu * E}
  - {from: I, rate: mu * I}
  - {from: Q, rate: mu * Q}
  - {from: R, rate: mu * R}
  - {from: C, rate: mu * C}
observe:
  active: Q
  recovered: R
  deaths: D
outcomes:
  peak: {peak: Q}
  peak_day: {peak_day: Q}
about:
  alpha: {meaning: confinement of the susceptible, unit: per day}
  beta: {meaning: transmission, unit: per day}
  gamma: {meaning: the rate at which the exposed turn infectious, unit: per day}
  delta: {meaning: the rate at which the infectious are reported and isolated, unit: per day}
  lambda_0: {meaning: the recovery rate in the long run, unit: per day}
  lambda_1: {meaning: how fast the recovery rate rises, unit: per day}
  k_0: {meaning: the death rate of reported cases at first, unit: per day}
  k_1: {meaning: how fast that death rate falls, unit: per day}
  E0: {meaning: the exposed on day 0, unit: people}
  I0: {meaning: the infectious on day 0, unit: people}
  Q0: {meaning: active reported cases on day 0, unit: people}
  tau: {meaning: release from confinement, unit: per day}
  mu: {meaning: births and natural deaths, unit: per day}
