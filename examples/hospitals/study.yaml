# Simulated weekly admissions in three regions, each with an R that changes every week.
name: hospitals
model:
  compartments: [S, I, C]
  infected: [I]
  parameters: [R, I0]
  initial: {S: N - I0, I: I0, C: 0}
  transitions:
    - {from: S, to: I, rate: R / 4 * S * I / N, tally: C}    # four infectious days
    - {from: I, rate: I / 4}
  observe: {admissions: 0.01 * C}                            # one in a hundred is admitted
data: {path: admissions.csv, nowcast: true}
start: 2024-09-07
ahead: 28
loss:
  name: likelihood
  observables:
    admissions: {distribution: negative-binomial, dispersion: 1 / phi_inv}
parameters:
  R: {walk: 7, first: "lognormal(log(1.2), 0.2)", sd: halfnormal(0.1)}
  I0: lognormal(log(1000), 1)
  phi_inv: exponential(20)
regions: from-data
populations: {column: population}
