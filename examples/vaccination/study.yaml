# How many beds will a city need, under six plans for vaccination? There is no data yet.
#
#   episweep run examples/vaccination
#   episweep query vaccination.zarr --outcome peak --by doses,t_start
#   episweep sensitivity vaccination.zarr --outcome peak --where "doses == 0.005 and t_start == 30"
name: vaccination
model: model.yaml
start: 0
horizon: 300
parameters:
  doses: [0, 0.005, 0.01]          # what can be chosen
  t_start: [0, 30]
  R0: lognormal(log(2), 0.2)       # what is not known
  t_E: uniform(1, 4)
  t_I: uniform(2, 6)
  t_H: uniform(4, 10)
  t_R: uniform(300, 1000)
  severe: beta(4, 196)
  I0: loguniform(10, 1000)
  immune: uniform(0, 0.3)
  efficacy: beta(14, 6)
samples: 65536
regions: [{code: city, population: 1000000}]
