# The paper's way: gradient steps that alternate with SciPy's LP. An algorithm takes those of these keys that it has.
optimizer: gradient
search: alternate
solver: scipy
