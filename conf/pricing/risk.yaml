name: risk
floor: 0.0
risk: 0.01
