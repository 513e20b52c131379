"""What a repair tells of its work: a progress bar, and at DEBUG each choice with its reason."""

import logging
import os

from tqdm.auto import tqdm

log = logging.getLogger("torchrepair")

_QUIET_SECONDS = 2.0  # nobody wonders about a shorter wait


def show_stage(bar: tqdm, stage: str) -> None:
    """Say beside the bar what is being done. It waits for the bar's own time to appear."""
    bar.set_postfix_str(stage, refresh=False)
    bar.update()


def progress_bar(name: str, unit: str, *, shown: bool | None) -> tqdm:
    """A bar on stderr. If `shown` is None, it appears only once the work has taken a while.

    TQDM_DISABLE turns it off, as it does any other. tqdm itself reads that only on import.
    """
    is_off = shown is False or os.environ.get("TQDM_DISABLE", "").lower() not in ("", "0", "false")
    delay = 0 if shown else _QUIET_SECONDS
    return tqdm(desc=name, unit=f" {unit}", leave=False, delay=delay, disable=is_off)
