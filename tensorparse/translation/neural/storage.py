"""The two networks of a direction as one safetensors file. Their weights are in text files."""

import copy
import json
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from tensorparse.errors import InputError
from tensorparse.formats.atomic_files import FilePath
from tensorparse.formats.tensor_files import TensorFormat, pack_json, unpack_json
from tensorparse.translation.neural.gradient_descent import seeded
from tensorparse.translation.neural.networks import Networks
from tensorparse.translation.neural.output_model import OutputModel
from tensorparse.translation.neural.production_scorer import ProductionScorer
from tensorparse.translation.neural.subwords import Subwords

FORMAT = TensorFormat("tensorparse networks", "file of networks")
_SCORER, _OUTPUT_MODEL = "scorer.", "output_model."


def write_network_file(networks: Networks, path: FilePath) -> None:
    """No code is stored. Of a user's scorer, the file has the parameters and the class's name."""
    scorer, output_model = networks.scorer, networks.output_model
    tensors = scorer.state_dict(prefix=_SCORER) | output_model.state_dict(prefix=_OUTPUT_MODEL)
    vocabularies = output_model.encoder.vectors.subwords, output_model.vectors.subwords
    tensors["subwords"] = pack_json([subwords.spellings for subwords in vocabularies])
    own = None if type(scorer) is ProductionScorer else type(scorer).__name__
    FORMAT.write(path, tensors, settings=json.dumps({"width": output_model.width, "scorer": own}))


def read_network_file(
    path: FilePath, device: torch.device, own: nn.Module | None
) -> tuple[nn.Module, OutputModel]:
    """The scorer and the model of the output. A user's scorer is read into a copy of `own`."""
    header, tensors = FORMAT.read(path)
    settings = json.loads(header["settings"])
    if own is None and settings["scorer"] is not None:
        raise InputError(
            f"{path} was trained with a network of the class {settings['scorer']}, whose code it "
            "does not hold; in Python, give one as Translator.load(path, network=...)"
        )
    if own is not None and settings["scorer"] is None:
        raise InputError(f"{path} holds the built-in network, so load takes no other")
    inputs, outputs = map(Subwords, unpack_json(tensors["subwords"]))
    # New layers draw random weights, which must not use up the caller's random numbers.
    with torch.device("cpu"), seeded(torch.device("cpu")):
        output_model = OutputModel(inputs, outputs, settings["width"])
        scorer = ProductionScorer(output_model) if own is None else copy.deepcopy(own)
    for network, prefix in (scorer, _SCORER), (output_model, _OUTPUT_MODEL):
        try:
            network.load_state_dict(_under(prefix, tensors))
        except RuntimeError as error:
            cause = " ".join(str(error).split()).partition(": ")[2]
            raise InputError(f"{path} does not fit the {type(network).__name__}: {cause}") from None
    return scorer.to(device).eval(), output_model.to(device).eval()


def _under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {
        name.removeprefix(prefix): own for name, own in tensors.items() if name.startswith(prefix)
    }
