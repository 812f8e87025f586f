# The simplest epidemic, of which only a share is reported. Transmission may change once.
name: sir
compartments: [S, I, R]
infected: [I]
parameters: [R0, t_I, I0, alpha, t_alpha, reported]
defaults:
  alpha: 1
  t_alpha: 0
  reported: 1
initial: {S: N - I0, I: I0, R: 0}
transitions:
  - {from: S, to: I, rate: (alpha if t >= t_alpha else 1) * R0 / t_I * S * I / N}
  - {from: I, to: R, rate: I / t_I}
observe:
  cases: reported * (I + R)        # a running total
  infectious: reported * I         # a level
outcomes:
  peak: {peak: I}
  peak_day: {peak_day: I}
about:
  R0: infections that one case causes at first, if all are susceptible
  t_I: {meaning: the infectious period, unit: days}
  I0: {meaning: the infectious on day 0, unit: people}
  alpha: transmission after the change, as a share of that before
  t_alpha: when transmission changes
  reported: the share of infections that is counted
