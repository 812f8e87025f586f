name: below-limit
model: {compartments: [W], parameters: [r, W0], initial: {W: W0}, transitions: [{to: W, rate: r * W}], observe: {wastewater: W}}
data: {path: ../data/below-limit.csv, counts: level}
start: 2025-02-01
ahead: 14
loss: {name: likelihood, observables: {wastewater: {distribution: lognormal, sd: s}}}
samples: 512
parameters: {r: "normal(0, 0.1)", W0: "lognormal(9, 2)", s: halfnormal(1)}
regions: [{code: plant, population: 100000}]
