# The lattice behind weekly forecasts: seasonal SIRS epidemics, in shares of the population.
# Day 0 begins the weeks that are fitted. Each forecast sets t_peak and t_break from the calendar.
name: seasons
model:
  compartments: [S, I, R, C]
  parameters: [R_start, I0, swing, shift, cut, t_peak, t_break]
  let:
    t_I: 3
    phase: 2 * 3.141592653589793 / 365.25
    season: (1 + swing * cos(phase * (t + 0.5 - t_peak - shift))) / (1 + swing * cos(phase * (t_peak + shift)))
    holiday: 1 - cut if t >= t_break and t < t_break + 14 else 1
    infections: R_start / t_I * season * holiday * S / 0.6 * I
  initial: {S: 0.6, I: I0, R: 0.4 - I0, C: 0}
  transitions:
    - {from: S, to: I, rate: infections}
    - {to: C, rate: infections}
    - {from: I, to: R, rate: I / t_I}
    - {from: R, to: S, rate: R / 730}
  observe: {total: C}
start: 2000-01-01
horizon: 70
solver: {method: euler, step: 1, discrete: true}
parameters:
  R_start: {from: 0.8, to: 1.4, step: 0.03}        # the reproduction number on day 0
  I0: {from: 0.0001, to: 0.02, points: 10, scale: log}
  swing: [0.05, 0.12, 0.2]                         # of transmission, over the year
  shift: [-35, 0, 35]                              # of its peak, from that of earlier years
  cut: [0.05, 0.15]                                # in transmission, over the turn of the year
  t_peak: 0
  t_break: 0
regions: [{code: any, population: 1}]
