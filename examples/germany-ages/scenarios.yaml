# episweep scenarios germany-ages.zarr --file scenarios.yaml --against schools
schools: {from: 2020-04-20, set: {school_open: 0.5}}       # half of the classes return
relaxed: {from: 2020-05-04, multiply: {distancing: 1.5}}   # half as many contacts again elsewhere
both: [schools, relaxed]
