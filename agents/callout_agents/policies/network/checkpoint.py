"""A checkpoint: a folder with `checkpoint.json` and the safetensors file that it names.

The weights are named after their hash and written first, so replacing the JSON is the one step
that switches a folder from an old checkpoint to a new one. A kill at any point leaves one whole.
"""

import hashlib
import json
import re
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np
import safetensors.numpy

from callout_agents.policies.foresight.network import HEAD_SHAPE, HIDDEN_SHAPE, SteeringWeights
from callout_agents.policies.network.inputs import N_INPUTS
from callout_agents.policies.network.network import Weights, shapes_for
from callout_agents.schemas import (
    WEIGHTS_NAME,
    CheckpointFile,
    ExtraInput,
    Run,
    as_type,
    parse_stored,
)
from callout_gym import CalloutError
from callout_gym.core import Array, PathLike, locked, printable, read_written, write_files

FORMAT_VERSION = 2
DESCRIPTION = "checkpoint.json"
_MAX_BYTES = 2**28  # of one file
SIGNATURES = {DESCRIPTION: rb'"weights"\s*:\s*"weights-[0-9a-f]{16}'}


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """A network's weights, and how they were trained."""

    actor: Weights | SteeringWeights
    runs: tuple[Run, ...] = ()  # how it was trained, from the first run to the latest
    deterministic: bool = True  # whether it acts without the noise of sampling
    extras: tuple[ExtraInput, ...] = ()  # the inputs after the usual ones

    def save(self, folder: PathLike) -> None:
        """Write the checkpoint into `folder`, in place of any earlier one."""
        actor = self.actor
        if isinstance(actor, SteeringWeights):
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
            policy="foresight" if isinstance(actor, SteeringWeights) else "network",
            inputs=self.extras,
            deterministic=self.deterministic,
            runs=self.runs,
        )
        text = json.dumps(description, default=msgspec.structs.asdict, indent=1, allow_nan=False)
        # The weights need no signature, since their name is the hash of their contents.
        write_files(folder, {name: data, DESCRIPTION: text + "\n"}, {name: b"", **SIGNATURES})
        with locked(folder):  # another save may have followed ours, so look at what is there
            in_use = _description(Path(folder)).weights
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
        shapes = zip(Weights._fields, shapes_for(N_INPUTS + len(description.inputs)), strict=True)
        layers = (_tensor(folder, tensors, f"actor.{layer}", shape) for layer, shape in shapes)
        return cls(
            Weights(*layers), description.runs, description.deterministic, description.inputs
        )


def _name_of(data: bytes) -> str:
    return f"weights-{hashlib.sha256(data).hexdigest()[:16]}.safetensors"


def _description(folder: Path) -> CheckpointFile:
    try:
        data = read_written(folder, DESCRIPTION, _MAX_BYTES)
        fields = parse_stored(data, FORMAT_VERSION, f"{folder} holds a checkpoint")
        return as_type(fields, CheckpointFile)
    except (FileNotFoundError, NotADirectoryError) as error:
        raise CalloutError(
            f"{folder} is not a checkpoint: it has no {DESCRIPTION}. Give a folder that `callout "
            "train` wrote. Pickles, such as SB3's zip files, are never opened: load a model that "
            "you trust yourself, and pass it to callout_agents.learned.from_sb3."
        ) from error
    except CalloutError:
        raise
    except (OSError, ValueError, RecursionError) as error:
        raise _damaged(folder, f"cannot read {DESCRIPTION} as JSON ({error})") from error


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
