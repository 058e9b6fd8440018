"""Fused estimates as CSV: `stamp`, the states, `cov_<a>_<b>` and `senders`."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.step import FusedStep
from permfusion_ros.formats.table import write_table
from permfusion_ros.formats.text import one_word


@contextmanager
def write_fused(
    path: str | os.PathLike[str], model: Model, force: bool = False
) -> Iterator[Callable[[FusedStep], None]]:
    """Give a function that writes one step; the file appears when the block ends well."""
    columns = [*model.states, *(f"cov_{a}_{b}" for a in model.states for b in model.states)]
    [(column, count)] = Counter(columns).most_common(1)
    if count > 1:
        raise PermfusionError(f"{path}: {count} columns would be {column!r}; rename a state")
    word = cache(one_word)

    with write_table(path, [*columns, "senders"], force) as write_row:

        def write(step: FusedStep) -> None:
            result = step.result
            senders = " ".join(map(word, result.senders))
            numbers = result.state.tolist() + result.covariance.ravel().tolist()
            write_row(step.stamp, [*numbers, senders])

        yield write
