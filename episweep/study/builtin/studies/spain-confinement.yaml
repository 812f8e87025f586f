# López and Rodó (2020): Spain and its regions. `aggregate` sets their sum against the whole.
name: spain-confinement
model: seiqrdc
data:
  # Instituto de Salud Carlos III (ISCIII), archived by Rubén Fernández-Casal
  url: https://raw.githubusercontent.com/rubenfcasal/COVID-19/084314150d783e85319a1094a90562849b2ed10e/serie_historica_acumulados.csv
  sha256: 8e9e196908346f250a15f87948c40e5940744d45a447db0bf314b1d3bfe43aa9
  derived: {active: cases - recovered - deaths}
start: 2020-02-29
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
  Q0: {value: 65, per_population: 47026208}    # Spain's 65 cases, shared by population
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
regions:
  - code: ES
    name: Spain
    sum_of: [AN, AR, AS, IB, CN, CB, CM, CL, CT, CE, VC, EX, GA, MD, ME, MC, NC, PV, RI]
    population: 47026208
  - {code: AN, name: Andalucía, population: 8414240}
  - {code: AR, name: Aragón, population: 1319291}
  - {code: AS, name: Asturias, population: 1022800}
  - {code: IB, name: Baleares, population: 1149460}
  - {code: CN, name: Canarias, population: 2153389}
  - {code: CB, name: Cantabria, population: 581078}
  - {code: CM, name: Castilla-La Mancha, population: 2032863}
  - {code: CL, name: Castilla y León, population: 2399548}
  - {code: CT, name: Cataluña, population: 7675217}
  - {code: CE, name: Ceuta, population: 84777}
  - {code: VC, name: C. Valenciana, population: 5003769}
  - {code: EX, name: Extremadura, population: 1067710}
  - {code: GA, name: Galicia, population: 2699499}
  - {code: MD, name: Madrid, population: 6663394}
  - {code: ME, name: Melilla, aliases: [ML], population: 86487}
  - {code: MC, name: Murcia, population: 1493898}
  - {code: NC, name: Navarra, population: 654214}
  - {code: PV, name: País Vasco, population: 2207776}
  - {code: RI, name: La Rioja, population: 316798}
