# Benavides (2020): Spain's deaths under the renewal model. P, phi_2 and the first day trade off.
name: spain-cir
model: cir
data:
  # Instituto de Salud Carlos III (ISCIII), archived by Rubén Fernández-Casal
  url: https://raw.githubusercontent.com/rubenfcasal/COVID-19/084314150d783e85319a1094a90562849b2ed10e/serie_historica_acumulados.csv
  sha256: 8e9e196908346f250a15f87948c40e5940744d45a447db0bf314b1d3bfe43aa9
start: 2020-01-20
fit_from: 2020-03-08               # the file's first report of deaths
fit_until: 2020-03-29
horizon: 200
solver: {step: 0.5}   # enough where it fits; the far corners of the lattice would need 12 steps a day
loss: logarithmic
epsilons: [1.5x, 3x]               # errors up to these multiples of the best
parameters:
  first_infection: {from: 2020-01-23, to: 2020-02-10, step: 1}
  P: {from: 50000, to: 20000000, points: 27, scale: log}      # people the epidemic can reach
  alpha: {from: 0.3, to: 0.7, step: 0.2}                      # share of serious carriers isolated
  omega: {from: 2, to: 4, step: 0.1}                          # contacts a day
  phi_2: {from: 0.002, to: 0.5, points: 25, scale: log}       # share of infections that are serious
  t_lockdown: 2020-03-15
regions:
  - code: ES
    name: Spain
    sum_of: [AN, AR, AS, IB, CN, CB, CM, CL, CT, CE, VC, EX, GA, MD, ME, MC, NC, PV, RI]
    population: 47026208
