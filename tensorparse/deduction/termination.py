"""Termination conditions: goals and limits, which combine with `&` and `|`.

A parse always ends when nothing is left to infer. A condition can end it sooner.
"""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxtyping import Bool
from torch import Tensor

from tensorparse.errors import InputError
from tensorparse.sparse.items import Items
from tensorparse.structures.production import Link, Name


class ParseProgress(NamedTuple):
    """The state of a parse, as a condition sees it."""

    seconds: float  # since the parser was called
    memory: int  # the bytes that finishing with the chart as it is would take at the peak
    inferences: int
    settled: dict["Goal", Bool[Tensor, " sentences"]]  # where no inference can change its value


class Termination(ABC):
    """A subclass says when to stop: for the whole batch, or for each input."""

    @abstractmethod
    def met(self, progress: ParseProgress) -> bool | Bool[Tensor, " sentences"]:
        """Whether to stop, from the `seconds`, `memory` and `inferences` of `progress`."""

    def goals(self) -> tuple["Goal", ...]:
        """The goals that this condition names."""
        return ()

    def __and__(self, other: "Termination") -> "Termination":
        return _Combination(operator.and_, self, other)

    def __or__(self, other: "Termination") -> "Termination":
        return _Combination(operator.or_, self, other)


@dataclass(frozen=True)
class _Combination(Termination):
    combine: Callable[[Any, Any], Any]
    first: Termination
    second: Termination

    def __post_init__(self) -> None:
        if not isinstance(self.second, Termination):
            raise InputError(f"{self.second!r} is no termination condition")

    def met(self, progress: ParseProgress) -> bool | Tensor:
        return self.combine(self.first.met(progress), self.second.met(progress))

    def goals(self) -> tuple["Goal", ...]:
        return self.first.goals() + self.second.goals()


@dataclass(frozen=True)
class Goal(Termination):
    """The items that the parse is for; met when no further inference can change their values.

    By default that is the grammar's start over the whole input. `label` is another link, or one
    name for all components. `Goal("NP", anywhere=True)` makes every NP a goal. The value of an
    input is the sum over its goal items, those of all the goals in the condition.
    """

    label: Link | str | None = None
    anywhere: bool = False

    def __post_init__(self) -> None:
        label = self.label
        is_link = isinstance(label, tuple) and all(isinstance(n, Name | None) for n in label)
        if not (is_link or isinstance(label, str | None)):
            raise InputError(
                f"a goal's label must be a name or a tuple of names, not {label!r:.60}"
            )

    def met(self, progress: ParseProgress) -> bool | Tensor:
        return progress.settled.get(self, False)

    def goals(self) -> tuple["Goal", ...]:
        return (self,)

    def _link(self, components: int) -> Link | None:
        """The label with a name for each component; None for the grammar's start."""
        return (self.label,) * components if isinstance(self.label, str) else self.label

    def matches(self, logic: Any, items: Items) -> Bool[Tensor, " items"]:
        """Which of a logic's items are this goal's."""
        return logic.matches(items, self._link(logic.inputs.grammar.components), self.anywhere)


@dataclass(frozen=True)
class _Limit(Termination):
    limit: float

    def __post_init__(self) -> None:
        if not (isinstance(self.limit, int | float) and self.limit > 0):
            raise InputError(f"a {type(self).__name__} must be positive, not {self.limit!r}")


class TimeLimit(_Limit):
    """Seconds for the whole batch."""

    def met(self, progress: ParseProgress) -> bool:
        return progress.seconds >= self.limit


class MemoryLimit(_Limit):
    """Bytes for the chart and the forest of the whole batch."""

    def met(self, progress: ParseProgress) -> bool:
        return progress.memory >= self.limit


class InferenceLimit(_Limit):
    """Inferences for the whole batch. It is tested between batches of them."""

    def met(self, progress: ParseProgress) -> bool:
        return progress.inferences >= self.limit
