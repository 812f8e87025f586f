# Influenza in an English boarding school (BMJ, 1978). The series is `influenza_england_1978_school`
# in the R package outbreaks. Save it as CSV and pass it with --data.
name: boarding-school
model: model.yaml
data:
  sha256: ce1e83217499aa53a083759f0770b349e015eca192c17e78827f19d52fa6e380
  columns: {in_bed: in_bed}
  counts: level                    # boys in bed on the day, not a running total
start: 1978-01-21
fit_until: 1978-02-04
horizon: 30
loss: least-squares
epsilons: [1.5x]
parameters:
  beta: {from: 1, to: 4, step: 0.1}
  t_I: {from: 0.8, to: 4, step: 0.2}
  t_B: {from: 1, to: 5, step: 0.25}
  I0: {from: 0.001, to: 10, points: 17, scale: log}
regions:
  - {code: school, population: 763}
