# López and Rodó (2020): Italy, fitted before and after the lockdown of 10 March 2020.
name: italy-confinement
model: seiqrdc
data:
  # Dipartimento della Protezione Civile, CC BY 4.0
  url: https://raw.githubusercontent.com/pcm-dpc/COVID-19/be4483f7fba0839f73d34776aaa12225c16ca4bb/dati-andamento-nazionale/dpc-covid19-ita-andamento-nazionale.csv
  sha256: 12326ad1e3d54fa18c24c0c090aeeb756653402354b20cfa512619b560c94bd4
  derived: {active: cases - recovered - deaths}
start: 2020-02-24
fit_until: 2020-03-31
horizon: 120
loss:
  name: normalised-least-squares
  observables: [active, recovered, deaths]
epsilons: [1.5x, 3x]               # errors up to these multiples of the best
parameters:                        # a coarse lattice: follow `run` with `refine`
  alpha: [0, 0.015, 0.04, 0.08, 0.15]          # protection: the share confined each day
  beta: {from: 0.8, to: 2.6, step: 0.3}        # transmission
  gamma: [0.15, 0.3, 0.6, 1.2]                 # 1 / latent days
  delta: [0.1, 0.3, 0.6, 1.1]                  # 1 / days until quarantine
  lambda_0: [0.01, 0.05, 0.3]                  # recovery: lambda_0 (1 - exp(-lambda_1 t))
  lambda_1: [0.002, 0.03, 1]
  k_0: [0.002, 0.02, 0.1]                      # mortality: k_0 exp(-k_1 t)
  k_1: [0, 0.05, 0.3]
  E0: {from: 0.3, to: 300, points: 6, scale: log, per_population: 1000000}
  I0: {from: 0.1, to: 10, points: 3, scale: log, per_population: 1000000}
  Q0: 221                                      # cases in quarantine on day 0
  tau: 0.0333333333333                         # release from confinement; 0 makes it permanent
bounds:                            # for `refine`
  alpha: [0, 1]
  beta: [0, 5]
  gamma: [0.05, 2]
  delta: [0.01, 2]
  lambda_0: [0, 1]
  lambda_1: [0, 2]
  k_0: [0, 1]
  k_1: [0, 2]
  E0: [0.001, 100000]
  I0: [0.001, 100000]
regions:                           # one series, two windows
  - {code: before, name: Italy before 10 March, aliases: [ITA], population: 59210972, fit_until: 2020-03-09}
  - {code: after, name: Italy from 10 March, aliases: [ITA], population: 59210972, fit_from: 2020-03-10}
