# Will one case in a ward start an outbreak? No data is needed.
#
#   episweep run examples/outbreak.yaml --report outbreak.html
#   episweep query outbreak.zarr --outcome size --by R0 --where "size >= 10"
name: outbreak
model:
  compartments: [S, I, R]
  parameters: [R0]
  initial: {S: N - 1, I: 1, R: 0}
  transitions:
    - {from: S, to: I, rate: R0 / 4 * S * I / N}
    - {from: I, to: R, rate: I / 4}
  observe: {cases: N - S}
  outcomes: {size: {final: cases}}
start: 0
horizon: 200
stochastic: {runs: 10000}
parameters: {R0: [0.8, 1.5, 3]}
conditions:
  the outbreak reaches ten cases: size >= 10
regions: [{code: ward, population: 50}]
