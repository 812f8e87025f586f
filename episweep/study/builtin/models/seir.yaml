# Aleja, Criado and Romance (2020): SEIR with containment from a given day.
name: seir
compartments: [S, E, I, R]
parameters: [t_I, t_total, R0, I0, alpha, tau, t_alpha]
let:
  t_E: t_total - t_I
  beta: R0 / t_I
initial: {S: N - I0 - beta * t_E * I0, E: beta * t_E * I0, I: I0, R: 0}
transitions:                       # rates are people per day
  - {from: S, to: E, rate: (alpha if t >= t_alpha else 1) * beta * S * I / N}
  - {from: E, to: I, rate: E / t_E}
  - {from: I, to: R, rate: I / t_I}
observe:
  deaths: tau * R
about:
  t_I: {meaning: the infectious period, unit: days}
  t_total: {meaning: the latent and infectious periods together, unit: days}
  R0: infections that one case causes at first, if all are susceptible
  I0: {meaning: the infectious on day 0, unit: people}
  alpha: transmission after the change, as a share of that before
  tau: the share of the removed who have died
  t_alpha: when transmission changes
