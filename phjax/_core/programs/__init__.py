"""Programs: the compiled functions through which a user's arrays enter the package.

Within a user's `jit` or `vmap`, a `program` is plain `jax.jit`. An eager call, also one within an
eager `grad`, is compiled here instead, so that its machine code can be kept for later processes.

| File | Its job |
| --- | --- |
| `program.py` | Chooses the way that a call takes |
| `executable.py` | One function at one set of shapes: found in memory, loaded, or compiled |
| `eager_derivatives.py` | The same for its derivative |
| `keys.py`, `store.py` | The name under which it is kept, and the folder |
| `options.py` | What the compiler is told |
| `rehearsals.py` | Compiles on a second core what is sure to be needed next |
| `repeats.py` | Finds at once the executable of a call like an earlier one |
| `memory_maps.py` | Frees compiled code before the process runs out of maps |
| `fallback.py` | Leaves out code for rare inputs until one turns up |
"""

from .fallback import wants_fallback, without_fallback
from .options import Effort
from .program import program, program_with_lazy_fallback
from .rehearsals import rehearsing

__all__ = [
    "Effort",
    "program",
    "program_with_lazy_fallback",
    "rehearsing",
    "wants_fallback",
    "without_fallback",
]
