# The daily renewal equation (Fraser, 2007), with imported infections and a delay to each report.
name: renewal
compartments: [C]                  # all who have been infected
parameters: [R, I0, t_generation, sd_generation, t_delay, sd_delay, reported, imports, depletion]
defaults: {t_delay: 2, sd_delay: 1, reported: 1, imports: 0, depletion: 1}
if_population: depletion
let:
  seeding: I0 * exp(-t / t_generation)       # stands in for the infections before day 0
  exposures: R * infectious + seeding + imports
  # The divisor is there since those who are exposed twice in a day are infected once.
  infections: exposures * max(N - depletion * C, 0) / (N + depletion * exposures / 2)
delays:
  infectious: {of: infections, mean: t_generation, sd: sd_generation}
  due: {of: C, mean: t_delay, sd: sd_delay}
initial: {C: 0}
transitions:
  - {to: C, rate: infections}
observe:
  cases: reported * due
solver: {method: euler, step: 1, discrete: true}   # the equation goes day by day
about:
  R: infections that one infection causes, if all are susceptible
  I0: {meaning: infections a day at the start, unit: people}
  t_generation: {meaning: the mean generation interval, unit: days}
  sd_generation: {meaning: the sd of the generation interval, unit: days}
  t_delay: {meaning: the mean delay from an infection to its report, unit: days}
  sd_delay: {meaning: the sd of that delay, unit: days}
  reported: the share of infections that is reported
  imports: {meaning: infections a day from elsewhere, unit: people}
  depletion: 1 if infections use up the susceptible, and 0 if the population is unknown
