"""Functions with rules of their own for JAX's transformations: `jit`, `vmap` and `grad`.

JAX's interfaces that carry no promise of stability are imported only here.
"""
