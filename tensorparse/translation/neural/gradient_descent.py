"""Gradient descent on a network: seeded, resumable, and shared among the processes of a group."""

import random
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import TypeVar

import torch
from jaxtyping import Float
from torch import Tensor, nn

from tensorparse.errors import InputError
from tensorparse.runtime.checkpoints import Checkpoint
from tensorparse.runtime.processes import process_count, rank, sum_across_processes
from tensorparse.runtime.progress import progress_bar
from tensorparse.translation.neural.muon import Muon

T = TypeVar("T")

_STEPS_BETWEEN_CHECKPOINTS = 100
#: The learning rate rises for so many steps, and falls to 0 over this last share of all steps.
_WARM_UP, _FALLING_SHARE = 20, 0.7
_WEIGHT_DECAY = 0.1


@dataclass(frozen=True)
class GradientDescent:
    """One run. Each step draws its random numbers from the seed, its own number and the rank."""

    title: str
    rate: float
    seed: int
    checkpoint: Checkpoint
    progress: bool

    def run(
        self, network: nn.Module, batches: Sequence[T], loss: Callable[[T], Tensor | None]
    ) -> bool:
        """Take a step for each batch. Returns whether a checkpoint had left any to take.

        `loss` gives the loss of this process's share of a batch, or None if it has none.
        """
        parameters = [parameter for parameter in network.parameters() if parameter.requires_grad]
        optimizers, done = self._optimizers(network), 0
        groups = [group for optimizer in optimizers for group in optimizer.param_groups]
        rates = [group["lr"] for group in groups]
        if (saved := self.checkpoint.load()) is not None:
            done, weights, states = saved
            network.load_state_dict(weights)
            for optimizer, state in zip(optimizers, states, strict=False):
                optimizer.load_state_dict(state)
            groups = [group for optimizer in optimizers for group in optimizer.param_groups]

        network.train()
        device = parameters[0].device
        with progress_bar(self.progress, self.title, len(batches) - done, "steps") as bar:
            for step in range(done, len(batches)):
                with seeded(device, self.seed, self.title, step, rank()), torch.enable_grad():
                    if (value := loss(batches[step])) is not None:
                        value.backward()
                _share_gradients(parameters)
                if not nn.utils.clip_grad_norm_(parameters, 1.0).isfinite():
                    raise InputError(f"the {self.title} has no finite gradient in step {step + 1}")
                factor = min((step + 1) / _WARM_UP, 1, (1 - step / len(batches)) / _FALLING_SHARE)
                for group, rate in zip(groups, rates, strict=True):
                    group["lr"] = factor * rate
                with fast_products(device):
                    for optimizer in optimizers:
                        optimizer.step()
                network.zero_grad()
                if step + 1 == len(batches):
                    self.checkpoint.save((step + 1, network.state_dict(), []))
                elif (step + 1) % _STEPS_BETWEEN_CHECKPOINTS == 0:
                    states = [optimizer.state_dict() for optimizer in optimizers]
                    self.checkpoint.save((step + 1, network.state_dict(), states))
                bar.update(1)
        network.eval()
        return done < len(batches)

    def _optimizers(self, network: nn.Module) -> list[torch.optim.Optimizer]:
        """Muon for the matrices of linear and recurrent layers, and AdamW for the rest."""
        layers = [own for own in network.modules() if isinstance(own, nn.Linear | nn.RNNBase)]
        in_layers = {parameter for layer in layers for parameter in layer.parameters()}
        matrices, tables, vectors = [], [], []
        for parameter in network.parameters():
            if parameter.dim() < 2:
                vectors.append(parameter)
            elif parameter in in_layers:
                matrices.append(parameter)
            else:
                tables.append(parameter)
        groups = [
            {"params": tables, "lr": 2 * self.rate, "weight_decay": _WEIGHT_DECAY / 2},
            {"params": vectors, "lr": self.rate / 2, "weight_decay": 0.0},
        ]
        adam = torch.optim.AdamW(groups, betas=(0.9, 0.98))
        return [adam, Muon(matrices, self.rate, _WEIGHT_DECAY)] if matrices else [adam]


@contextmanager
def seeded(device: torch.device, *seeds: object) -> Iterator[None]:
    """Random numbers that follow from `seeds`. The caller's own go on afterwards as before."""
    seed = random.Random(repr(seeds)).getrandbits(63)
    on_gpu = device.type == "cuda"
    with torch.random.fork_rng([device] if on_gpu else [], device_type="cuda"):
        torch.default_generator.manual_seed(seed)
        if on_gpu:
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
        yield


def fast_products(device: torch.device) -> AbstractContextManager[object]:
    """Matrix products in bfloat16, on a CPU that has instructions for it. Elsewhere it is slow."""
    has_instructions = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    return torch.autocast(
        "cpu", torch.bfloat16, enabled=device.type == "cpu" and has_instructions()
    )


def _share_gradients(parameters: Sequence[nn.Parameter]) -> None:
    """Give every parameter the sum of all processes' gradients, or zeros if none has any."""
    gradients: list[Float[Tensor, "..."]] = []
    for parameter in parameters:
        if parameter.grad is None:
            parameter.grad = torch.zeros_like(parameter)
        gradients.append(parameter.grad)
    if process_count() > 1:
        sum_across_processes(*gradients)
