# Weekly influenza admissions in the US states, for `--method posterior` and `run`. For
# this week's fit, pass the FluSight hub's time-series.csv as --data, whose versions `nowcast` needs.
name: flusight-walk
target: wk inc flu hosp            # the hub's name for these counts
model:
  name: walking-sir
  compartments: [S, I, Z]
  infected: [I]
  parameters: [R, prevalence, admitted]
  initial: {S: N * (1 - prevalence), I: N * prevalence, Z: 0}
  transitions:
    - {from: S, to: I, rate: R / 3 * S * I / N}    # three infectious days
    - {from: I, to: Z, rate: I / 3}
  observe: {admissions: admitted * Z}
  about:
    R: the reproduction number, if as many were susceptible as on day 0
    prevalence: the share of people who are infectious on day 0
    admitted: admissions for each infection; the fewer, the sooner the susceptible run short
data:
  # US CDC, National Healthcare Safety Network, as the FluSight hub publishes it
  url: https://raw.githubusercontent.com/cdcepi/FluSight-forecast-hub/9a34605583c01946e333f9aa1e9d0989c2e583c5/target-data/time-series.csv
  sha256: 5c640a32701fdf6a0b1c2066d71bbd73482f329a0e0752a91a7f03873f53a6f5
  series: admissions
  counts: new
  region_column: location
  nowcast: true
populations:
  url: https://raw.githubusercontent.com/cdcepi/FluSight-forecast-hub/92469693f9114523f877d69edd5b9d084e7218ad/auxiliary-data/locations.csv
  sha256: 80aaa24750044a837e063812a1d0a22339c8b3a92513f71a23dac613eaaa29e0
start: 2022-01-29
behind: 70                         # the last ten weeks are fitted
ahead: 28
loss:
  name: likelihood
  observables:
    admissions: {distribution: negative-binomial, dispersion: 1 / phi_inv, values: new}
samples: 1024
parameters:
  R: {walk: 7, first: "lognormal(log(1.05), 0.15)", sd: "lognormal(log(0.04), 0.3)"}
  prevalence: beta(0.5, 200)
  admitted: lognormal(log(0.0025), 0.4)
  phi_inv: exponential(40)
regions_from_data: true
regions: [{code: US, whole: true, population: 340110988}]
