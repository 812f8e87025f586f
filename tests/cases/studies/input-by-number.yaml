model:
  compartments: [A, B]
  inputs: {open: [t]}
  parameters: [t_open]
  initial: {A: 0, B: 0}
  transitions: [{to: A, rate: open}, {to: B, rate: t >= t_open}]
  observe: {a: A}
inputs: {open: {0: 0, 5: 1}}
start: 0
horizon: 10
parameters: {t_open: 5}
regions: [{code: X, population: 100}]
