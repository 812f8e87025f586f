# Measles in Consett, England, in 1948, fitted with a particle filter. The model is that of King and
# Ionides's course "Simulation-based Inference for Epidemiological Dynamics", and the reports are its
# file Measles_Consett_1948.csv. Save them with the columns day (7 times the week) and cases.
#
#   episweep run examples/consett-measles.yaml --data consett.csv
#   episweep posterior consett-measles.zarr
name: consett-measles
model:
  name: measles
  compartments: [S, I, R]
  parameters: [Beta, mu, eta, rho]
  initial: {S: eta * N, I: 1, R: 0}
  transitions:
    - {from: S, to: I, rate: Beta / 7 * S * I / N}
    - {from: I, to: R, rate: mu / 7 * I}
  observe: {cases: rho * R}
  about:
    Beta: {meaning: the rate of transmission, unit: per week}
    mu: {meaning: the rate of recovery, unit: per week}
    eta: the share that is susceptible at first
    rho: the share of cases that is reported
data: {counts: new}
start: 0
fit_until: 294
horizon: 294
stochastic: {step: 1, discrete: true, runs: 2000}   # the course's model is this daily chain
loss:
  name: likelihood
  observables:
    cases: {distribution: negative-binomial, dispersion: 10, values: new}
parameters:
  Beta: {from: 3, to: 6, step: 0.25}
  eta: {from: 0.35, to: 0.75, step: 0.025}
  rho: {from: 0.04, to: 0.1, step: 0.02}
  mu: 2
regions: [{code: Consett, population: 38000}]
