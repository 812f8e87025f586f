# Every country in the JHU CSSE COVID-19 Data (CC BY 4.0), with no typed list. Provinces are summed.
# Countries without deaths by `fit_until`, and ships without a population, are reported and left out.
name: jhu-countries
model: seir
data:
  url: https://raw.githubusercontent.com/imdevskp/covid_19_jhu_data_web_scrap_and_cleaning/18ff7e472e400513b6a480b45e69dc1caccf103c/time_series_covid19_deaths_global.csv
  sha256: 90467160635ceab73a986b0b67053f9d878f9f2bdb1c54d2f6600416b3f66d73
  series: deaths                   # the file itself does not say
start: 2020-03-15
fit_until: 2020-05-15
horizon: 134
solver: {method: euler, step: 1}
loss: logarithmic
epsilons: [2x, 1.2x]
parameters:
  t_I: 5
  t_total: 10
  R0: {from: 1, to: 6, step: 0.5}
  I0: {from: 0.001, to: 1000, points: 19, scale: log, per_population: 1000000}
  alpha: {from: 0.1, to: 0.9, step: 0.1}
  tau: [0.005, 0.015, 0.05]
  t_alpha: {from: 2020-03-16, to: 2020-04-27, step: 7}
regions: from-data
populations:
  url: https://raw.githubusercontent.com/staedi/nCovid-2019_R/7c1abea142f643db92cda717aaad093fb42f54d3/data/UID_ISO_FIPS_LookUp_Table.csv
  sha256: 92a71caa2d492abe7834c623f4cf6400c5cd530ed8975439c8c2c9cb9678ac27
