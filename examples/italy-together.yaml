# Italy's regions before and after the lockdown of March 2020, fitted together so that the small ones
# learn from the large. Data: Dipartimento della Protezione Civile, CC BY 4.0.
name: italy-together
model:
  name: sir-deaths
  compartments: [S, I, H, D]
  parameters: [R0, after, t_D, I0, t_lock]
  initial: {S: N - I0, I: I0, H: 0, D: 0}
  transitions:
    - {from: S, to: I, rate: (after if t >= t_lock else R0) / 5 * S * I / N}
    - {from: I, rate: I / 5}                       # five infectious days
    - {to: H, rate: 0.01 * I / 5}                  # one in a hundred will die,
    - {from: H, to: D, rate: H / t_D}              # after t_D more days
  observe: {deaths: D}
data:
  url: https://raw.githubusercontent.com/pcm-dpc/COVID-19/be4483f7fba0839f73d34776aaa12225c16ca4bb/dati-regioni/dpc-covid19-ita-regioni.csv
  sha256: 5d23f0431d4b5768d4f8e6db5a70948a147ab6b29024da43779fd245617359ae
populations:
  url: https://raw.githubusercontent.com/pcm-dpc/COVID-19/fc82987b9ebda01fe8e5b59d5667e3e00721edb9/dati-statistici-riferimento/popolazione-istat-regione-range.csv
  sha256: f00e13ab526bed803a7aa4305247c029d6841f91b9e332a83513a66f2d355776
start: 2020-02-17
fit_until: 2020-05-25
horizon: 2020-05-25
solver: {method: rk4, step: 1}
loss:
  name: likelihood
  observables:
    deaths: {distribution: negative-binomial, dispersion: 1 / phi_inv, values: new}
parameters:
  R0: {pooled: region, centre: "lognormal(log(3), 0.3)", sd: halfnormal(0.3)}
  after: {pooled: region, centre: "lognormal(log(0.8), 0.3)", sd: halfnormal(0.3)}
  t_D: {shared: "lognormal(log(10), 0.3)"}
  phi_inv: {shared: exponential(5)}
  I0: lognormal(log(300), 2)
  t_lock: 2020-03-12
regions: from-data
