dynamic: false
activity: 1.0
demand: 1
capacities: null
