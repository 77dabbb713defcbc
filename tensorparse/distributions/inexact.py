"""Which inputs of a dense distribution needed more range than their type has."""

import functools
from collections.abc import Callable

import torch
from jaxtyping import Bool
from torch import Tensor

from tensorparse.dense.derivatives.call import MomentsCall
from tensorparse.dense.moments import Moments

# So many checks may be put off, each of which keeps its scores alive.
_MOST_PUT_OFF = 8


class InexactInputs:
    """The range guard's flags from all queries so far.

    Without an outside pass, an unchecked call flags every input that it cannot prove exact. So
    that pass is put off until someone asks for the flags.
    """

    def __init__(self) -> None:
        self._flags: Bool[Tensor, " #B"] | None = None
        self._put_off: list[Callable[[], Tensor]] = []

    def run(self, call: MomentsCall) -> Moments:
        found = call.run()
        if call.checked or found.log_partition.requires_grad:
            self.add(found.inexact)
        else:
            scores = [score.detach() for score in call.scores]
            directions = {i: own.detach() for i, own in call.directions.items()}
            detached = call._replace(scores=scores, directions=directions)
            self.put_off(functools.partial(_after_outside_pass, detached))
        return found

    def add(self, flags: Bool[Tensor, " #B"]) -> None:
        self._flags = flags if self._flags is None else self._flags | flags

    def put_off(self, check: Callable[[], Bool[Tensor, " #B"]]) -> None:
        self._put_off.append(check)
        if len(self._put_off) > _MOST_PUT_OFF:
            self.flags()

    def flags(self) -> Bool[Tensor, " #B"] | None:
        """None if no query has told anything."""
        with torch.no_grad():
            while self._put_off:
                self.add(self._put_off.pop()())
        return self._flags


def _after_outside_pass(call: MomentsCall) -> Bool[Tensor, " B"]:
    return call.run([0]).inexact
