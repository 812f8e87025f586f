masks: {from: 2024-02-01, multiply: {R0: 0.8}}      # a fifth less transmission
closures: {from: 2024-02-08, multiply: {R0: 0.6}}
both: [masks, closures]
