# The lattice behind the `ensemble` forecast: SEIR epidemics whose growth rate changes every week.
# Only their shape is used, so the population is vast and the dates mean nothing. Day 21 is the
# day of the forecast.
name: shapes
model:
  compartments: [E, I, R]
  parameters: [r_0, rest, e_1, e_2, e_3]
  let:
    # Each week the growth rate closes part of its distance to `rest`, plus a shock that is larger
    # the further from rest it is. Shocks after day 21 are unknown, and go into the spread.
    keep: 0.4
    d_0: r_0 - rest
    d_1: keep * d_0 + e_1 * (0.02 + 0.2 * abs(d_0))
    d_2: keep * d_1 + e_2 * (0.02 + 0.2 * abs(d_1))
    d_3: keep * d_2 + e_3 * (0.02 + 0.2 * abs(d_2))
    week: t / 7
    r: >-
      rest + (d_0 + (d_1 - d_0) * week if week < 1
      else d_1 + (d_2 - d_1) * (week - 1) if week < 2
      else d_2 + (d_3 - d_2) * (week - 2) if week < 3
      else d_3 * exp(log(keep) * (week - 3)))
    t_E: 2
    t_I: 2
    beta: max(0, 1 + r * t_E) * max(0, 1 + r * t_I) / t_I
  initial: {E: t_E * (r_0 + 1 / t_I), I: 1, R: 0}
  transitions:
    - {to: E, rate: beta * I}
    - {from: E, to: I, rate: E / t_E}
    - {from: I, to: R, rate: I / t_I}
  observe: {total: R}
start: 2000-01-01
horizon: 42
solver: {method: rk4, step: 1}
parameters:
  r_0: {from: -0.14, to: 0.6, step: 0.02}
  rest: [-0.06, -0.04, -0.02, 0.01]
  e_1: {from: -2.4, to: 2.4, step: 0.8}
  e_2: {from: -2.4, to: 2.4, step: 0.8}
  e_3: {from: -2.4, to: 2.4, step: 0.8}
regions: [{code: any, population: 1}]
