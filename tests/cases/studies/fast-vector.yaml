name: fast-vector
model:
  compartments: [S, I, R, Es, Ei, V, W]
  parameters: [a, t_I, t_rest]
  # biting and resting mosquitoes: a blood meal is found within hours
  initial: {S: N - 10, I: 10, R: 0, Es: 2 * N, Ei: 0, V: 0, W: 0}
  transitions:
    - {from: S, to: I, rate: 0.5 * a * W * S / N}
    - {from: I, to: R, rate: I / t_I}
    - {to: V, rate: 0.2 * N}
    - {from: V, to: Es, rate: a * V * (1 - 0.5 * I / N)}
    - {from: V, to: Ei, rate: a * V * 0.5 * I / N}
    - {from: W, to: Ei, rate: a * W}
    - {from: Es, to: V, rate: Es / t_rest}
    - {from: Ei, to: W, rate: Ei / t_rest}
    - {from: V, rate: 0.1 * V}
    - {from: W, rate: 0.1 * W}
    - {from: Es, rate: 0.1 * Es}
    - {from: Ei, rate: 0.1 * Ei}
  observe: {cases: N - S}
  outcomes: {peak: {peak: I}}
start: 2024-01-01
horizon: 200
regions: [{code: town, population: 100000}]
parameters: {a: {from: 1, to: 12, step: 0.5}, t_I: {from: 3, to: 8, step: 0.5}, t_rest: 3}
data: {path: ../data/fast-vector.csv}
loss: {name: likelihood, observables: {cases: {distribution: poisson, values: new}}}
