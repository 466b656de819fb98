# The shortcuts, which `Provider` takes too: direct solves, as few LPs as will do, and the compiled solver.
optimizer: preconditioned
search: auto
solver: flow
