model:
  strata: {age: ['0-14', '15-64', '65+']}
  compartments: {S: [age], I: [age], R: [age]}
  infected: [I]
  inputs: {contacts: [age, age], size: [age]}
  parameters: [beta, t_I]
  initial: {S: size - 1, I: 1, R: 0}
  transitions:
    - {from: S, to: I, rate: beta * S * (contacts @ (I / size))}
    - {from: I, to: R, rate: I / t_I}
  observe: {cases: sum(I + R)}
inputs:
  contacts: {path: ../data/contacts-intervals.csv}
  size: [15000, 50000, 15000]
start: 2025-01-01
horizon: 200
parameters: {beta: 0.04, t_I: 4}
regions: [{code: town, population: 80000}]
