# Guinea in 2014, from WHO's irregular reports as collected by Althaus (2014). Days without a report
# drop out of the loss.
name: ebola-guinea
model: model.yaml
data:
  url: https://raw.githubusercontent.com/calthaus/Ebola/9241403e39516ba192e8cdf7acedb675e7fafca7/West%20Africa%20(PLOS%20Curr%202014)/Ebola_outbreak_West_Africa_data.csv
  sha256: 75a41cdf388b26e2f5540b2e2d83a460201b2b2041ad643af2fe0188d4a4923b
start: 2013-12-02                  # the first known case
fit_from: 2014-03-22               # the first report
fit_until: 2014-08-20
horizon: 365
loss: {name: poisson, observables: [cases, deaths]}
epsilons: [1.5x]
parameters:
  R0: {from: 1.2, to: 2, step: 0.005}
  k: {from: 0.0005, to: 0.01, points: 80, scale: log}
  fatality: {from: 0.5, to: 0.9, step: 0.02}
  t_E: 5.3
  t_I: 5.61
  t_control: [2013-12-03, 2014-01-01, 2014-02-01]
regions:
  - {code: Guinea, population: 1000000}   # any number far above the cases gives the same fit
