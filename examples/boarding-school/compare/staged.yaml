# As seir.yaml, but the days in bed vary little from boy to boy. For the data, see ../study.yaml.
model:
  compartments: [S, E, I, R]
  stages: {E: 4, I: 4}
  infected: [E, I]
  parameters: [beta, t_E, t_I, I0]
  initial: {S: N - I0, E: 0, I: I0, R: 0}
  transitions:
    - {from: S, to: E, rate: beta * S * I / N}
    - {from: E, to: I, rate: E / t_E}
    - {from: I, to: R, rate: I / t_I}
  observe: {in_bed: I}
data:
  sha256: ce1e83217499aa53a083759f0770b349e015eca192c17e78827f19d52fa6e380
  columns: {in_bed: in_bed}
  counts: level
start: 1978-01-21
horizon: 14
solver: {method: rk4, step: 0.0625}
loss:
  name: likelihood
  observables:
    in_bed: {distribution: negative-binomial, dispersion: 1 / phi_inv}
parameters:
  beta: lognormal(log(2), 1)
  t_E: lognormal(0, 0.5)
  t_I: lognormal(log(2), 0.5)
  I0: lognormal(0, 1)
  phi_inv: exponential(5)
regions: [{code: school, population: 763}]
