# For purchases, where a price that everybody pays teaches nothing.
name: risk
floor: 0.0
risk: 0.2
