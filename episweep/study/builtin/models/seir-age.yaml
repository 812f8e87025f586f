# SEIR in the sixteen age bands of the contact matrices of Prem et al. Transmission may change once.
name: seir-age
strata:
  age: ["0-4", "5-9", "10-14", "15-19", "20-24", "25-29", "30-34", "35-39", "40-44", "45-49",
        "50-54", "55-59", "60-64", "65-69", "70-74", "75+"]
compartments: {S: [age], E: [age], I: [age], R: [age]}
infected: [E, I]
inputs:
  contacts: [age, age]             # row i, column j: contacts a day that one person in i has with j
  size: [age]                      # people
  fatality: [age]                  # the share of infections that end in death
parameters: [beta, t_E, t_I, I0, alpha, t_alpha]
defaults:
  alpha: 1
  t_alpha: 0
let:
  seeded: I0 * size / sum(size)
  force: (alpha if t >= t_alpha else 1) * beta * (contacts @ (I / size))
initial: {S: size - seeded, E: 0, I: seeded, R: 0}
transitions:
  - {from: S, to: E, rate: force * S}
  - {from: E, to: I, rate: E / t_E}
  - {from: I, to: R, rate: I / t_I}
observe:
  deaths: sum(fatality * R)
  deaths_by_age: fatality * R
  infections: sum(E + I + R)       # a running total
  infectious: sum(I)               # a level
outcomes:
  peak: {peak: sum(I)}
  peak_day: {peak_day: sum(I)}
about:
  beta: the chance that a contact infects
  t_E: {meaning: the latent period, unit: days}
  t_I: {meaning: the infectious period, unit: days}
  I0: {meaning: the infectious on day 0, unit: people}
  alpha: transmission after the change, as a share of that before
  t_alpha: when transmission changes
