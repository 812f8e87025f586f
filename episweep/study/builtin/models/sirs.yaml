# An infection that comes back: transmission follows the seasons, and immunity wanes.
name: sirs
compartments: [S, I, R, C]         # C counts the infections since day 0
infected: [I]
parameters: [R0, t_I, I0, immune, seasonality, t_peak, t_R, reported]
defaults:
  immune: 0
  t_R: 730
  reported: 1
let:
  # Transmission is highest at t_peak, at 1 + seasonality times its yearly mean.
  phase: 2 * 3.141592653589793 / 365.25
  season: cos(phase * t) * cos(phase * t_peak) + sin(phase * t) * sin(phase * t_peak)
  infections: R0 / t_I * (1 + seasonality * season) * S * I / N
initial: {S: (1 - immune) * N - I0, I: I0, R: immune * N, C: 0}
transitions:
  - {from: S, to: I, rate: infections, tally: C}
  - {from: I, to: R, rate: I / t_I}
  - {from: R, to: S, rate: R / t_R}
observe:
  cases: reported * C              # a running total
  infectious: reported * I         # a level
outcomes:
  peak: {peak: I}
  peak_day: {peak_day: I}
about:
  R0: infections that one case causes if all are susceptible, averaged over the year
  t_I: {meaning: the infectious period, unit: days}
  I0: {meaning: the infectious on day 0, unit: people}
  immune: the share that is immune on day 0
  seasonality: how far transmission swings around its yearly mean, as a share of it
  t_peak: when transmission is highest
  t_R: {meaning: how long immunity lasts, unit: days}
  reported: the share of infections that is counted
