"""Progress bars: shown in a terminal or a notebook, and quiet when the output is piped."""

import sys
import warnings
from typing import Any


def _in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


def progress_bar(title: str, total: int, done: int, wanted: bool | None) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets it says so, and draws text instead
        from tqdm.auto import tqdm

    terminal = sys.stderr is not None and sys.stderr.isatty()
    shown = terminal or _in_notebook() if wanted is None else wanted
    # Unless bars were asked for, a pass that is over at once draws none.
    delay = 0.0 if wanted else 0.3
    return tqdm(
        desc=title,
        total=total,
        initial=done,
        unit="task",
        leave=False,
        delay=delay,
        disable=not shown,
    )
