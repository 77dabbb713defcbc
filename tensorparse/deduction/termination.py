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

from tensorparse.deduction.logics.base import Logic
from tensorparse.errors import InputError
from tensorparse.sparse.items import Items
from tensorparse.structures.production import Link


class Progress(NamedTuple):
    """The state of a parse, as a condition sees it."""

    seconds: float
    memory: int  # the bytes that finishing with the chart as it is would take at the peak
    inferences: int
    settled: dict["Goal", Bool[Tensor, " sentences"]]  # where no inference can change its value


class Termination(ABC):
    """A subclass says when to stop: for the whole batch, or for each input."""

    @abstractmethod
    def met(self, progress: Progress) -> bool | Bool[Tensor, " sentences"]: ...

    def goals(self) -> tuple["Goal", ...]:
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

    def met(self, progress: Progress) -> bool | Tensor:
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

    def met(self, progress: Progress) -> bool | Tensor:
        return progress.settled.get(self, False)

    def goals(self) -> tuple["Goal", ...]:
        return (self,)

    def matches(self, logic: Logic, items: Items) -> Bool[Tensor, " items"]:
        components = logic.inputs.grammar.components
        label = (self.label,) * components if isinstance(self.label, str) else self.label
        labelled = logic.has_label(items, label)
        return labelled if self.anywhere else labelled & logic.covers_input(items)


@dataclass(frozen=True)
class _Limit(Termination):
    limit: float

    def __post_init__(self) -> None:
        if not (isinstance(self.limit, int | float) and self.limit > 0):
            raise InputError(f"a {type(self).__name__} must be positive, not {self.limit!r}")


class TimeLimit(_Limit):
    """Seconds for the whole batch."""

    def met(self, progress: Progress) -> bool:
        return progress.seconds >= self.limit


class MemoryLimit(_Limit):
    """Bytes for the chart and the forest of the whole batch."""

    def met(self, progress: Progress) -> bool:
        return progress.memory >= self.limit


class InferenceLimit(_Limit):
    """Inferences for the whole batch. It is tested between batches of them."""

    def met(self, progress: Progress) -> bool:
        return progress.inferences >= self.limit
