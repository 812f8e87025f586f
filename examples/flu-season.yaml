# How influenza's transmission changed from week to week in the US season of 2024–25.
# Hospital admissions: US CDC, National Healthcare Safety Network, as the FluSight hub publishes them.
name: flu-season
model:
  name: sir-admissions
  compartments: [S, I, Z]
  infected: [I]
  parameters: [R, I0]
  initial: {S: N - I0, I: I0, Z: 0}
  transitions:
    - {from: S, to: I, rate: R / 3 * S * I / N}    # three infectious days
    - {from: I, to: Z, rate: I / 3}
  observe: {admissions: 0.01 * Z}                  # one in a hundred is admitted
  outcomes: {attack: {final: 1 - S / N}}
data:
  url: https://raw.githubusercontent.com/cdcepi/FluSight-forecast-hub/8557260f7c37c895331984b175a96fe5fc9957a8/target-data/target-hospital-admissions.csv
  sha256: 2aa0afbe488924272b1c619e34dfcfcb095fbac049be39bf0ad86c89f2327545
  columns: {admissions: value}
  region_column: location
  counts: new
start: 2024-10-05
fit_until: 2025-04-26
horizon: 2025-05-24
solver: {method: rk4, step: 0.5}
loss:
  name: likelihood
  observables:
    admissions: {distribution: negative-binomial, dispersion: 1 / phi_inv, values: new}
parameters:
  R: {walk: 7, first: "lognormal(log(1.1), 0.2)", sd: halfnormal(0.1)}
  I0: lognormal(log(33000), 1)
  phi_inv: exponential(20)
regions: [{code: US, population: 334914895}]
