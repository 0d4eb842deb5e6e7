"""What follows a solve step by step: the progress bar, and an observer that may end it."""

from typing import Any

import numpy as np


class Observer:
    """Passed as `progress` outside `jit`, it sees every step."""

    def is_enough(self, x: np.ndarray, value: float) -> bool:
        """Whether to stop at this flat iterate."""
        raise NotImplementedError


class ProgressBar:
    """Called from compiled code after each step. It opens a tqdm bar and closes it at the last step."""

    def __init__(self, title: str) -> None:
        self.title = title
        self.bar: Any = None

    def __call__(self, rounds: Any, value: Any, gap: Any, running: Any) -> None:
        if self.bar is None:
            from tqdm.auto import tqdm  # picks the notebook's widget or the terminal's bar

            self.bar = tqdm(desc=self.title, unit=" rounds")
        self.bar.set_postfix(value=f"{float(value):.8g}", gap=f"{float(gap):.2g}", refresh=False)
        self.bar.update(max(0, int(rounds) - self.bar.n))
        if not np.any(running):
            self.close()

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
            self.bar = None
