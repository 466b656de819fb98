name: paper
floor: 0.0
nu: null
capped: true
