"""A checkpoint: a folder with `checkpoint.json` and the safetensors file that it names.

The weights are named after their hash and written first, so replacing the JSON is the one step
that switches a folder from an old checkpoint to a new one. A kill at any point leaves one whole.
"""

import hashlib
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import msgspec
import numpy as np
import safetensors.numpy

from callout_agents.policies.foresight.network import HEAD_SHAPE, HIDDEN_SHAPE, SteeringWeights
from callout_agents.policies.network.inputs import N_INPUTS
from callout_agents.policies.network.network import Weights, shapes_for
from callout_agents.policies.per_bidder.inputs import n_call_inputs
from callout_agents.policies.per_bidder.mlp import ACTIVATIONS, MLP, Layer
from callout_agents.schemas import (
    WEIGHTS_NAME,
    CheckpointFile,
    ExtraInput,
    Run,
    as_type,
    parse_stored,
)
from callout_gym import CalloutError
from callout_gym.core import Array, PathLike, locked, printable, read_written, shown, write_files

FORMAT_VERSION = 3
DESCRIPTION = "checkpoint.json"
MODEL = "model.zip"
_MAX_BYTES = 2**28  # of one file
SIGNATURES = {DESCRIPTION: rb'"weights"\s*:\s*"weights-[0-9a-f]{16}', MODEL: rb"^PK"}


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """A network's weights, and how they were trained."""

    actor: Weights | SteeringWeights | MLP
    runs: tuple[Run, ...] = ()  # how it was trained, from the first run to the latest
    deterministic: bool = True  # whether it acts without the noise of sampling
    extras: tuple[ExtraInput, ...] = ()  # the inputs after the usual ones

    def save(self, folder: PathLike, model: bytes | None = None) -> None:
        """Write the checkpoint in place of any earlier one, with the SB3 `model` of its MLP."""
        actor = self.actor
        activations: tuple[str, ...] = ()
        policy: Literal["network", "foresight", "mlp"] = "network"
        if isinstance(actor, MLP):
            policy = "mlp"
            activations = tuple(layer.activation for layer in actor.layers)
            layers = {
                f"layer.{number}": np.vstack([layer.weight, layer.bias])
                for number, layer in enumerate(actor.layers)
            }
        elif isinstance(actor, SteeringWeights):
            policy = "foresight"
            layers = {"hidden": actor.hidden} | {f"head.{k}": v for k, v in actor.heads.items()}
        else:
            layers = {f"actor.{layer}": values for layer, values in actor._asdict().items()}
        data = safetensors.numpy.save(
            {layer: np.ascontiguousarray(values, np.float32) for layer, values in layers.items()}
        )
        name = _name_of(data)
        description = CheckpointFile(
            format_version=FORMAT_VERSION,
            weights=name,
            policy=policy,
            activations=activations,
            model=None if model is None else _digest(model),
            inputs=self.extras,
            deterministic=self.deterministic,
            runs=self.runs,
        )
        text = json.dumps(description, default=msgspec.structs.asdict, indent=1, allow_nan=False)
        files: dict[str, str | bytes] = {name: data}
        old_model = _own_model(Path(folder))
        if model is not None:
            check_model_is_ours(folder)
            files[MODEL] = model
        # The weights need no signature, since their name is the hash of their contents.
        write_files(folder, files | {DESCRIPTION: text + "\n"}, {name: b"", **SIGNATURES})
        with locked(folder):  # another save may have followed ours, so look at what is there
            latest = _description(Path(folder))
            in_use = latest.weights
            if old_model is not None and latest.model is None:
                Path(folder, MODEL).unlink(missing_ok=True)
            for path in Path(folder).iterdir():
                if path.name != in_use and re.match(WEIGHTS_NAME, path.name):
                    path.unlink(missing_ok=True)

    @classmethod
    def load(cls, folder: PathLike) -> "Checkpoint":
        """Read the checkpoint in `folder`. It checks every value, and unpickles nothing."""
        folder = Path(folder)
        description = _description(folder)
        name = description.weights
        try:
            data = read_written(folder, name, _MAX_BYTES)
        except OSError as error:
            if _description(folder).weights != name:  # a save came between the two reads
                return cls.load(folder)
            raise _damaged(folder, f"cannot read {name} ({error.strerror})") from error
        if _name_of(data) != name:
            raise _damaged(folder, f"{name} has changed since it was written")
        try:
            tensors = safetensors.numpy.load(data)
        except (safetensors.SafetensorError, KeyError) as error:  # or a type that NumPy lacks
            raise _damaged(folder, f"{name} is not a safetensors file of float32") from error
        if description.policy == "foresight":
            return cls(_steering_weights(folder, tensors), description.runs)
        if description.policy == "mlp":
            return cls(
                _mlp(folder, tensors, description), description.runs, extras=description.inputs
            )
        shapes = zip(Weights._fields, shapes_for(N_INPUTS + len(description.inputs)), strict=True)
        layers = (_tensor(folder, tensors, f"actor.{layer}", shape) for layer, shape in shapes)
        return cls(
            Weights(*layers), description.runs, description.deterministic, description.inputs
        )


def read_sb3_model(folder: PathLike) -> bytes:
    """The bytes of the `model.zip` that was saved with a checkpoint."""
    model = _own_model(Path(folder))
    if model is None:
        raise _damaged(Path(folder), f"its {MODEL} is missing, or is not the one saved with it")
    return model


def check_model_is_ours(folder: PathLike) -> None:
    """Refuse to replace a model that a user saved, which looks just like ours."""
    path = Path(folder, MODEL)
    if path.exists() and _own_model(Path(folder)) is None:
        raise CalloutError(
            f"This would overwrite {path}, which callout-gym did not write. Write somewhere else, "
            "or move it."
        )


def _own_model(folder: Path) -> bytes | None:
    try:
        model = read_written(folder, MODEL, _MAX_BYTES)
        return model if _digest(model) == _description(folder).model else None
    except (OSError, CalloutError):
        return None


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _name_of(data: bytes) -> str:
    return f"weights-{_digest(data)[:16]}.safetensors"


def _description(folder: Path) -> CheckpointFile:
    try:
        data = read_written(folder, DESCRIPTION, _MAX_BYTES)
        fields = parse_stored(data, FORMAT_VERSION, f"{folder} holds a checkpoint")
        return as_type(fields, CheckpointFile)
    except (FileNotFoundError, NotADirectoryError) as error:
        raise CalloutError(
            f"{folder} is not a checkpoint: it has no {DESCRIPTION}. Give a folder that `callout "
            "train` wrote. Loading a model that SB3 saved runs its code, so name its .zip itself "
            "if you trust it."
        ) from error
    except CalloutError:
        raise
    except (OSError, ValueError, RecursionError) as error:
        raise _damaged(folder, f"cannot read {DESCRIPTION} as JSON ({error})") from error


def _mlp(folder: Path, tensors: dict[str, Array], description: CheckpointFile) -> MLP:
    """Each tensor is a layer's weights, inputs × outputs, with the bias as its last row."""
    width = n_call_inputs(len(description.inputs))
    layers = []
    for number, activation in enumerate(description.activations):
        name = f"layer.{number}"
        if activation not in ACTIVATIONS:
            raise _damaged(folder, f"{shown(activation)} is not an activation that it can apply")
        is_hidden = name in tensors and number < len(description.activations) - 1
        outputs = tensors[name].size // (width + 1) if is_hidden else 1
        values = _tensor(folder, tensors, name, (width + 1, outputs))
        layers.append(Layer(values[:-1], values[-1], activation))
        width = outputs
    if not layers:
        raise _damaged(folder, "it lists no layers")
    return MLP(tuple(layers))


def _steering_weights(folder: Path, tensors: dict[str, Array]) -> SteeringWeights:
    names = sorted(name for name in tensors if name.startswith("head."))
    heads = {name[len("head.") :]: _tensor(folder, tensors, name, HEAD_SHAPE) for name in names}
    return SteeringWeights(_tensor(folder, tensors, "hidden", HIDDEN_SHAPE), heads)


def _tensor(folder: Path, tensors: dict[str, Array], name: str, shape: tuple[int, int]) -> Array:
    values = tensors.get(name)
    if values is None or values.shape != shape or values.dtype != np.float32:
        raise _damaged(folder, f"it lacks {printable(name)} as float32 of shape {shape}")
    if not np.isfinite(values).all():
        raise _damaged(folder, f"{printable(name)} holds values that are not finite")
    return values


def _damaged(folder: Path, cause: str) -> CalloutError:
    return CalloutError(
        f"The checkpoint in {folder} is damaged: {cause}. Copy the whole folder again, "
        "or train a new one."
    )
