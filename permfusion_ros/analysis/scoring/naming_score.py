"""How often senders are named rightly, beside how often the fusion claims that they are."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from permfusion_ros.analysis.wording import share
from permfusion_ros.core.linalg import Array
from permfusion_ros.core.rig.model import Model

UNTOLD = -1  # in place of a true sender's number, where the recording does not tell it


class NamingScore:
    """`pairs` counts by true name and given name."""

    def __init__(self, model: Model) -> None:
        self.names = model.sender_names
        self.inferred = 0
        self.pairs: Counter[tuple[str, str]] = Counter()
        self._claims = 0
        self._claimed = 0.0

    def add(
        self,
        named: Sequence[str],
        senders: Sequence[int] | Array | None = None,
        confidences: Array | None = None,
    ) -> None:
        """One step's names, with the true `senders` and the stated `confidences` if any."""
        self.inferred += len(named)
        if senders is not None:
            told = (pair for pair in zip(senders, named, strict=True) if pair[0] != UNTOLD)
            self.pairs.update((self.names[sender], name) for sender, name in told)
        if confidences is not None:
            self._claims += len(named)
            self._claimed += sum(confidences.tolist())

    @property
    def checked(self) -> int:
        """The number of names whose truth is known."""
        return sum(self.pairs.values())

    @property
    def identified(self) -> float | None:
        """The share of those that are right."""
        right = sum(count for (true, named), count in self.pairs.items() if true == named)
        return right / self.checked if self.pairs else None

    @property
    def claimed(self) -> float | None:
        """The mean probability that was stated for the names given."""
        return self._claimed / self._claims if self._claims else None

    def sentence(self) -> str:
        """The count of inferred senders, with what was claimed and what is known of them."""
        parts = [f"{self.inferred:,}"]
        if self.identified is not None:
            among = f" of the {self.checked:,} with an id" if self.checked < self.inferred else ""
            parts.append(f"{share(self.identified)}{among} named rightly")
        if self.claimed is not None:
            unchecked = "" if self.pairs else ", which no id has checked"
            parts.append(f"mean claimed probability {share(self.claimed)}{unchecked}")
        return "; ".join(parts)

    def mistakes(self) -> list[tuple[str, str, float]]:
        """Each true name, a wrong one, and its share of that sender's; commonest first."""
        sent: Counter[str] = Counter()
        for (true, _), count in self.pairs.items():
            sent[true] += count
        wrong = [(*pair, n / sent[pair[0]]) for pair, n in self.pairs.items() if len(set(pair)) > 1]
        return sorted(wrong, key=lambda each: -each[2])
