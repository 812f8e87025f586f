# Italy's regions in March 2020. The regions come from the data, and their populations from a second
# file that has a row for each age band. Data: Dipartimento della Protezione Civile, CC BY 4.0.
name: italy-regions
model: seir
data:
  url: https://raw.githubusercontent.com/pcm-dpc/COVID-19/be4483f7fba0839f73d34776aaa12225c16ca4bb/dati-regioni/dpc-covid19-ita-regioni.csv
  sha256: 5d23f0431d4b5768d4f8e6db5a70948a147ab6b29024da43779fd245617359ae
start: 2020-02-24
fit_until: 2020-03-31
horizon: 100
solver: {method: euler, step: 1}
epsilons: [1.5x, 1.2x]
parameters:
  t_I: [3, 5, 7]
  t_total: [9, 12]
  R0: {from: 2, to: 9, step: 1}
  I0: {from: 0.1, to: 1000, points: 17, scale: log, per_population: 1000000}
  alpha: {from: 0.1, to: 0.9, step: 0.2}
  tau: [0.01, 0.03, 0.1]
  t_alpha: [2020-03-05, 2020-03-10, 2020-03-15]
regions: from-data
populations:
  url: https://raw.githubusercontent.com/pcm-dpc/COVID-19/fc82987b9ebda01fe8e5b59d5667e3e00721edb9/dati-statistici-riferimento/popolazione-istat-regione-range.csv
  sha256: f00e13ab526bed803a7aa4305247c029d6841f91b9e332a83513a66f2d355776
