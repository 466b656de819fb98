name: equilibrium
floor: 0.0
