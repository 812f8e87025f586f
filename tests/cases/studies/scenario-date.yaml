name: scenario-date
model: sir
data: {simulate: {seed: 1, noise: 0.05, truth: {R0: 2}}}
loss: {name: poisson, observables: [cases]}
start: 2025-01-01
fit_until: 2025-01-31
horizon: 200
parameters: {R0: [1.5, 2, 2.5], t_I: 5, I0: 10, alpha: 0.4, t_alpha: 2025-02-10}
regions: [{code: A, population: 1000000}]
