# Benavides (2020): carriers, infections and recoveries. A renewal model: people leave a stage
# after a delay with a known density, not at a constant rate. Only P people can be reached.
name: cir
compartments: [S, mild, serious]   # mild and serious count everyone ever infected
parameters: [first_infection, P, alpha, omega, phi_2, t_lockdown, lockdown, gamma, t_D]
defaults:
  lockdown: 0.1
  gamma: 0.165
  t_D: 0.283
let:
  first_case: 1 if t >= first_infection else 0
  mild_carriers: mild + first_case - mild_over
  serious_carriers: serious - serious_over
  contacts: omega * (lockdown if t >= t_lockdown else 1)
  infections: contacts * gamma * S / P * (mild_carriers + (1 - alpha) * serious_carriers)
delays:
  mild_over: {of: mild + first_case, scale: 6.72, shape: 6.484478437, power: 2}
  serious_over: {of: serious, scale: 13.92, shape: 6.484478437, power: 2}
  admitted: {of: serious, scale: 3.10, shape: 6.484478437, power: 2}
  discharged: {of: serious, scale: [3.10, 11.36], shape: 6.484478437, power: 2}
initial: {S: P - 1, mild: 0, serious: 0}
transitions:
  - {from: S, to: mild, rate: (1 - phi_2) * infections}
  - {from: S, to: serious, rate: phi_2 * infections}
observe:
  deaths: t_D * discharged
  hospital: admitted - discharged
  carriers: mild_carriers + serious_carriers
  recovered: mild_over + serious_over      # no longer contagious: immune or dead
outcomes:
  peak: {peak: hospital}
  peak_day: {peak_day: hospital}
  final_recovered: {final: recovered}
constraints: [first_infection >= 0, P <= N, phi_2 <= 1, alpha <= 1]
about:
  first_infection: when the first case appears
  P: {meaning: those whom the epidemic can reach, unit: people}
  alpha: the share of serious cases that is isolated
  omega: {meaning: contacts before the lockdown, unit: per day}
  phi_2: the share of infections that is serious
  t_lockdown: when the lockdown begins
  lockdown: contacts in the lockdown, as a share of those before
  gamma: the chance that a contact infects
  t_D: the share of those leaving hospital who have died
