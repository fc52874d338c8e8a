"""A checkpoint: a folder with `checkpoint.json` and the safetensors file that it names.

The weights are named after their hash and written first, so replacing the JSON is the one step
that switches a folder from an old checkpoint to a new one. A kill at any point leaves one whole.

Format 2 adds `policy` and `inputs` to the JSON. A checkpoint that needs neither is written as
format 1, which earlier releases read too.
"""

import hashlib
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, NotRequired, TypedDict

import numpy as np
import safetensors.numpy

from callout_agents.policies.foresight.network import HEAD_SHAPE, HIDDEN_SHAPE, SteeringWeights
from callout_agents.policies.network.extra_inputs import LEAST_SCALE, ExtraInput
from callout_agents.policies.network.inputs import N_INPUTS
from callout_agents.policies.network.network import Weights, shapes_for
from callout_gym import CalloutError
from callout_gym.core.arrays import Array
from callout_gym.toolkit import PathLike, locked, printable, shown, write_files

FORMAT_VERSION = 2
DESCRIPTION = "checkpoint.json"
_WEIGHTS_NAME = re.compile(r"weights-[0-9a-f]{16}\.safetensors")
SIGNATURES = {DESCRIPTION: rb'"weights"\s*:\s*"weights-[0-9a-f]{16}'}


class CurvePoint(TypedDict):
    """One validation: the slots played by then, in all runs, and the revenue per slot."""

    steps: int
    revenue: float
    welfare_shortfall: NotRequired[float]  # per slot, against rqt, where it must be 0


class Run(TypedDict):
    """One training run, as `checkpoint.json` records it."""

    command: str | None
    algo: str
    seed: int
    environment: dict[str, Any]  # keywords, in their JSON forms
    limit: str
    shares: list[float] | None
    hyperparameters: dict[str, Any]
    validation_seeds: int
    versions: dict[str, str]
    baselines: dict[str, float]  # the revenue per slot of rqt and sha, in validation
    curve: list[CurvePoint]
    markets: NotRequired[list[str]]  # if it had several; `environment` is then the first's
    shared: NotRequired[list[str]]  # the names of the arguments that were given for all of those
    keep_welfare: NotRequired[bool]


class _Description(NamedTuple):
    weights: str  # the file's name
    runs: tuple[Run, ...]
    deterministic: bool
    policy: str
    extras: tuple[ExtraInput, ...]


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """A network's weights, and how they were trained."""

    actor: Weights | SteeringWeights
    runs: tuple[Run, ...] = ()  # how it was trained, from the first run to the latest
    deterministic: bool = True  # whether it acts without the noise of sampling
    extras: tuple[ExtraInput, ...] = ()  # the inputs after the usual ones

    def save(self, folder: PathLike) -> None:
        """Write the checkpoint into `folder`, in place of any earlier one."""
        actor, steers = self.actor, isinstance(self.actor, SteeringWeights)
        if isinstance(actor, SteeringWeights):
            layers = {"hidden": actor.hidden} | {f"head.{k}": v for k, v in actor.heads.items()}
        else:
            layers = {f"actor.{layer}": values for layer, values in actor._asdict().items()}
        data = safetensors.numpy.save(
            {layer: np.ascontiguousarray(values, np.float32) for layer, values in layers.items()}
        )
        name = _name_of(data)
        description: dict[str, object] = {"format_version": 1, "weights": name}
        if steers or self.extras:
            description |= {
                "format_version": FORMAT_VERSION,
                "policy": "foresight" if steers else "network",
                "inputs": [each._asdict() for each in self.extras],
            }
        description |= {"deterministic": self.deterministic, "runs": self.runs}
        text = json.dumps(description, indent=1, allow_nan=False)
        # The weights need no signature, since their name is the hash of their contents.
        write_files(folder, {name: data, DESCRIPTION: text + "\n"}, {name: b"", **SIGNATURES})
        with locked(folder):  # another save may have followed ours, so look at what is there
            in_use = _description(Path(folder)).weights
            for path in Path(folder).iterdir():
                if path.name != in_use and _WEIGHTS_NAME.fullmatch(path.name):
                    path.unlink(missing_ok=True)

    @classmethod
    def load(cls, folder: PathLike) -> "Checkpoint":
        """Read the checkpoint in `folder`. It checks every value, and unpickles nothing."""
        folder = Path(folder)
        name, runs, deterministic, policy, extras = _description(folder)
        try:
            data = (folder / name).read_bytes()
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
        if policy == "foresight":
            return cls(_steering_weights(folder, tensors), runs)
        shapes = zip(Weights._fields, shapes_for(N_INPUTS + len(extras)), strict=True)
        layers = (_tensor(folder, tensors, f"actor.{layer}", shape) for layer, shape in shapes)
        return cls(Weights(*layers), runs, deterministic, extras)


def _name_of(data: bytes) -> str:
    return f"weights-{hashlib.sha256(data).hexdigest()[:16]}.safetensors"


def _description(folder: Path) -> _Description:
    """Read and check the JSON."""
    if not (folder / DESCRIPTION).is_file():
        raise CalloutError(
            f"{folder} is not a checkpoint: it has no {DESCRIPTION}. Give a folder that `callout "
            "train` wrote. Pickles, such as SB3's zip files, are never opened: load a model that "
            "you trust yourself, and pass it to callout_agents.learned.from_sb3."
        )
    try:
        description = json.loads((folder / DESCRIPTION).read_bytes())
        json.dumps(description, allow_nan=False)  # Python reads NaN, which JSON lacks
    except (OSError, ValueError, RecursionError) as error:
        raise _damaged(folder, f"cannot read {DESCRIPTION} as JSON ({error})") from error
    fields = description if isinstance(description, dict) else {}
    version, name, runs = (fields.get(key) for key in ("format_version", "weights", "runs"))
    if type(version) is not int or version < 1:
        raise _damaged(folder, f"its format_version is {shown(version)}, not an integer such as 1")
    if version > FORMAT_VERSION:
        raise CalloutError(
            f"{folder} holds a checkpoint of format {version}, but this version reads formats up "
            f"to {FORMAT_VERSION}. Upgrade callout-gym."
        )
    if not isinstance(name, str) or not _WEIGHTS_NAME.fullmatch(name):
        raise _damaged(folder, f"{shown(name)} is not the name of a weights file")
    if not isinstance(runs, list) or not all(map(_is_run, runs)):
        raise _damaged(folder, f"the runs in {DESCRIPTION} are not as training wrote them")
    deterministic = fields.get("deterministic")
    if not isinstance(deterministic, bool):
        raise _damaged(folder, f"deterministic is {shown(deterministic)}, not true or false")
    if version == 1:
        fields |= {"policy": "network", "inputs": []}
    policy, extras = fields.get("policy"), fields.get("inputs")
    if policy not in ("network", "foresight"):
        raise _damaged(folder, f"policy is {shown(policy)}, not 'network' or 'foresight'")
    if not isinstance(extras, list) or not all(map(_is_input, extras)):
        raise _damaged(folder, f"the inputs in {DESCRIPTION} are not as training wrote them")
    inputs = tuple(ExtraInput(**each) for each in extras)
    return _Description(name, tuple(runs), deterministic, str(policy), inputs)


def _is_input(given: object) -> bool:
    if not isinstance(given, dict) or given.keys() != set(ExtraInput._fields):
        return False
    name, centre, scale = ExtraInput(**given)
    numbers = all(type(each) in (int, float) and abs(each) < 1e6 for each in (centre, scale))
    return isinstance(name, str) and numbers and scale >= LEAST_SCALE


def _is_run(run: object) -> bool:
    """Whether it has what resuming reads."""
    kinds = {"algo": str, "environment": dict, "limit": str, "baselines": dict, "curve": list}
    if not isinstance(run, dict) or not all(isinstance(run.get(key), kinds[key]) for key in kinds):
        return False
    if not all(isinstance(run.get(key, []), list) for key in ("markets", "shared")):
        return False
    return bool(run["curve"]) and all(
        isinstance(point, dict)
        and isinstance(point.get("steps"), int)
        and isinstance(point.get("revenue"), int | float)
        for point in run["curve"]
    )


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
