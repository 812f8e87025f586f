# A respiratory infection that sends some to hospital. Immunity wanes, and vaccination begins on a day.
name: seir-hospital
compartments: [S, E, I, H, R]
parameters: [doses, t_start, R0, t_E, t_I, t_H, t_R, severe, I0, immune, efficacy]
let:
  protection: doses * efficacy if t >= t_start else 0
  recoveries: I / t_I
initial: {S: N * (1 - immune) - I0, E: 0, I: I0, H: 0, R: N * immune}
transitions:
  - {from: S, to: E, rate: R0 * recoveries * S / N}
  - {from: E, to: I, rate: E / t_E}
  - {from: I, to: H, rate: severe * recoveries}
  - {from: I, to: R, rate: (1 - severe) * recoveries}
  - {from: H, to: R, rate: H / t_H}
  - {from: S, to: R, rate: protection * S}
  - {from: R, to: S, rate: R / t_R}
observe:
  beds: H
outcomes:
  peak: {peak: beds}
  peak_day: {peak_day: beds}
solver: {method: rk4, step: 0.5}
about:
  doses: the share of the susceptible who are vaccinated each day
  t_start: {meaning: when vaccination begins, unit: days}
  t_E: {meaning: the latent period, unit: days}
  t_I: {meaning: the infectious period, unit: days}
  t_H: {meaning: the stay in hospital, unit: days}
  t_R: {meaning: how long immunity lasts, unit: days}
  severe: the share of infections that need a bed
  I0: the infectious on day 0
  immune: the share who are immune on day 0
  efficacy: the share of doses that protect
