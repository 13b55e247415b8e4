"""Progress bars for long runs, shown only where a person is watching."""

import sys
from typing import Any


def progress_bar(total: int | None, description: str, enabled: bool) -> Any:
    """A tqdm bar on a terminal or in a notebook, and a silent one anywhere else."""
    from tqdm.auto import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, desc=description, disable=not (enabled and watched), leave=False)
