"""Tells rows that are in order of arrival from rows that must first be sorted.

A file in order of arrival may have late rows, wrong stamps and time that starts again, and these
are kept for the centre to check as it would live. Only an order that no network gives is undone.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable

import numpy as np

from permfusion_ros.formats.table.reader import Record, Table
from permfusion_ros.formats.table.stamps import Warn

_LATE_PERIODS = 3  # the centre's usual timeout
_NOTABLE = 0.1  # a share of the rows, or of the file's time
_GLITCHES = 0.01  # the share of steps that may have a row too many
_SHUFFLED = 0.5  # falls for each rise: about 1 in a shuffled file, and near 0 in joined logs


def needs_sorting(table: Table, period: float, per_step: int, warn: Warn) -> bool:
    """Whether to read by stamp a table that has up to `per_step` rows a step. It warns if so."""
    survey = table.survey
    if survey.is_newest_first:
        cause = "are newest first"
    elif not _goes_over_old_time(table, period):
        return False
    elif survey.falls > _SHUFFLED * survey.rises:
        cause = "are in no order of time"
    elif _are_joined_logs(table, period, per_step):
        cause = "are logs of the same time, joined end to end"
    else:
        return False
    warn(f"{table.path}: the rows {cause}, so they were sorted by stamp")
    return True


def _goes_over_old_time(table: Table, period: float) -> bool:
    """Whether many rows are in long stretches of old stamps. A late sender's are scattered."""
    if not table.survey.falls or table.span is None:
        return False
    first, last = (stamp / 1e9 for stamp in table.span)
    stamps = np.array(table.survey.sample, dtype=float) / (1e9 * table.per_second)
    stamps = stamps[(first <= stamps) & (stamps <= last)]
    late = np.maximum.accumulate(stamps) - stamps > _LATE_PERIODS * period
    long = max(_NOTABLE * (last - first), _LATE_PERIODS * period)
    stretches = np.split(np.arange(len(stamps)), np.flatnonzero(np.diff(late)) + 1)
    rows = sum(len(s) for s in stretches if len(s) and late[s[0]] and np.ptp(stamps[s]) > long)
    return rows > _NOTABLE * len(stamps)


def _are_joined_logs(table: Table, period: float, per_step: int) -> bool:
    """Sorting fills the steps of joined logs, but overfills those of a run that loops."""
    apart, together = (_sizes(rows, period) for rows in (table.records(), table.sorted_records()))
    overfull = sum(count for size, count in together.items() if size > per_step)
    steps = together.total()
    return steps < (1 - _NOTABLE) * apart.total() and overfull <= _GLITCHES * steps


def _sizes(records: Iterable[Record], period: float) -> Counter[int]:
    """How many runs of rows of one step there are, of each length."""
    steps = (round(record.stamp / 1e9 / period) for record in records if record.stamp)
    return Counter(sum(1 for _ in run) for _, run in itertools.groupby(steps))
