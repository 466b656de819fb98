dynamic: true
activity: 0.2
demand: 1
capacities: null
