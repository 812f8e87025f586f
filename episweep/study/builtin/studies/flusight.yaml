# Weekly influenza admissions in the US states to July 2025, for `forecast` and `backtest`. For this
# week's forecast, pass the FluSight hub's current file as --data. Only `run` uses the lattice.
name: flusight
target: wk inc flu hosp            # the hub's name for these counts
model: sirs
data:
  # US CDC, National Healthcare Safety Network, as the FluSight hub publishes it
  url: https://raw.githubusercontent.com/cdcepi/FluSight-forecast-hub/8557260f7c37c895331984b175a96fe5fc9957a8/target-data/target-hospital-admissions.csv
  sha256: 2aa0afbe488924272b1c619e34dfcfcb095fbac049be39bf0ad86c89f2327545
  series: cases                    # the model's name for them
  counts: new
  region_column: location
populations:
  url: https://raw.githubusercontent.com/cdcepi/FluSight-forecast-hub/92469693f9114523f877d69edd5b9d084e7218ad/auxiliary-data/locations.csv
  sha256: 80aaa24750044a837e063812a1d0a22339c8b3a92513f71a23dac613eaaa29e0
start: 2022-01-29                  # day 0
horizon: 2200
loss: {name: poisson, values: new, observables: [cases]}
epsilons: [1.2x]
parameters:
  R0: {from: 1.2, to: 2, step: 0.05}
  t_I: 3
  I0: {from: 1, to: 1000, points: 7, scale: log, per_population: 1000000}
  immune: [0.2, 0.3, 0.4]
  seasonality: {from: 0.1, to: 0.3, step: 0.05}
  t_peak: {from: 300, to: 380, step: 20}
  reported: {from: 0.001, to: 0.01, points: 10, scale: log}
regions_from_data: true
regions: [{code: US, whole: true, population: 340110988}]
