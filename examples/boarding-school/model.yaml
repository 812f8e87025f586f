# Boys are infectious before they are sent to bed, and convalescent afterwards.
name: school-flu
compartments: [S, I, B, C]
parameters: [beta, t_I, t_B, I0]
initial: {S: N - I0, I: I0, B: 0, C: 0}
transitions:
  - {from: S, to: I, rate: beta * S * I / N}
  - {from: I, to: B, rate: I / t_I}
  - {from: B, to: C, rate: B / t_B}
observe:
  in_bed: B
outcomes:
  R0: {final: beta * t_I}
  peak: {peak: B}
  peak_day: {peak_day: B}
solver: {method: rk4, step: 0.125}
