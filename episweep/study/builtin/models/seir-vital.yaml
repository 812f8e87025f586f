# Santos et al. (2020): SEIR with births, natural deaths, and three periods of transmission.
name: seir-vital
compartments: [S, E, I, R, D]
parameters: [alpha, beta_1, beta_2, beta_3, t_E, t_I, E0, I0, t_1, t_2, mu, underreporting]
defaults:
  I0: 100
  mu: 3.6e-5
  underreporting: 1
let:
  living: S + E + I + R
  beta: beta_1 if t < t_1 else beta_2 if t < t_2 else beta_3
  R0_per_beta: 1 / (1 + mu * t_E) / (1 / t_I + alpha + mu)
initial: {S: N - E0 - I0, E: E0, I: I0, R: 0, D: 0}
transitions:
  - {from: S, to: E, rate: beta * S * I / living}
  - {from: E, to: I, rate: E / t_E}
  - {from: I, to: R, rate: I / t_I}
  - {from: I, to: D, rate: alpha * I}
  - {to: S, rate: mu * living}
  - {from: S, rate: mu * S}
  - {from: E, rate: mu * E}
  - {from: I, rate: mu * I}
  - {from: R, rate: mu * R}
observe:
  deaths: D / underreporting       # as reported
outcomes:
  R0_1: {final: beta_1 * R0_per_beta}
  R0_2: {final: beta_2 * R0_per_beta}
  R0_3: {final: beta_3 * R0_per_beta}
  fatality_rate: {final: 100 * alpha / (alpha + 1 / t_I)}   # per cent
  peak: {peak: I}
  peak_day: {peak_day: I}
  final_deaths: {final: D}         # reported or not
  last_infected_day: {last_day: I >= 1}
solver: {method: euler, step: 0.01}
about:
  alpha: {meaning: deaths among the infectious, unit: per day}
  beta_1: {meaning: transmission before t_1, unit: per day}
  beta_2: {meaning: transmission from t_1 to t_2, unit: per day}
  beta_3: {meaning: transmission from t_2 on, unit: per day}
  t_E: {meaning: the latent period, unit: days}
  t_I: {meaning: the infectious period, unit: days}
  E0: {meaning: the exposed on day 0, unit: people}
  I0: {meaning: the infectious on day 0, unit: people}
  t_1: when transmission first changes
  t_2: when it changes again
  mu: {meaning: births and natural deaths, unit: per day}
  underreporting: true deaths for each reported death
