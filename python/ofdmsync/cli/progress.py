"""A progress bar on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(total: int | None, unit: str) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes how much is done. Without tqdm there is no bar."""
    try:
        from tqdm import tqdm
    except ImportError:
        yield lambda done: None
        return
    pause = 0.5 if sys.stderr.isatty() else 5.0  # a log keeps every update
    with tqdm(total=total, unit=f" {unit}", unit_scale=True, delay=0.5, mininterval=pause, leave=False) as bar:

        def advance_to(done: int) -> None:
            bar.update(done - bar.n)

        yield advance_to
