"""A checkpoint: a folder with `checkpoint.json` and the safetensors file that it names.

The weights are named after their hash and written first, so replacing the JSON is the one step
that switches a folder from an old checkpoint to a new one. A kill at any point leaves one whole.
"""

import hashlib
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypedDict

import numpy as np

from callout_agents.policies.network.extra import require_extra
from callout_agents.policies.network.network import SHAPES, Weights
from callout_gym import CalloutError
from callout_gym.core.arrays import Array
from callout_gym.toolkit import PathLike, locked, shown, write_files

FORMAT_VERSION = 1
DESCRIPTION = "checkpoint.json"
_WEIGHTS_NAME = re.compile(r"weights-[0-9a-f]{16}\.safetensors")
SIGNATURES = {DESCRIPTION: rb'"weights"\s*:\s*"weights-[0-9a-f]{16}'}


class CurvePoint(TypedDict):
    """One validation: the slots played by then, in all runs, and the revenue per slot."""

    steps: int
    revenue: float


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


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """A network's weights, and how they were trained."""

    actor: Weights
    critic: Weights | None = None  # only PPO and A2C make one, and only they need it
    runs: tuple[Run, ...] = ()  # how it was trained, from the first run to the latest
    deterministic: bool = True  # whether it acts without the noise of sampling

    def save(self, folder: PathLike) -> None:
        """Write the checkpoint into `folder`, in place of any earlier one."""
        from safetensors.numpy import save

        towers = {"actor": self.actor} | ({"critic": self.critic} if self.critic else {})
        data = save(
            {
                f"{tower}.{layer}": np.ascontiguousarray(values, np.float32)
                for tower, weights in towers.items()
                for layer, values in weights._asdict().items()
            }
        )
        name = _name_of(data)
        description = {
            "format_version": FORMAT_VERSION,
            "weights": name,
            "deterministic": self.deterministic,
            "runs": self.runs,
        }
        text = json.dumps(description, indent=1, allow_nan=False)
        # The weights need no signature, since their name is the hash of their contents.
        write_files(folder, {name: data, DESCRIPTION: text + "\n"}, {name: b"", **SIGNATURES})
        with locked(folder):  # another save may have followed ours, so look at what is there
            in_use, _, _ = _description(Path(folder))
            for path in Path(folder).iterdir():
                if path.name != in_use and _WEIGHTS_NAME.fullmatch(path.name):
                    path.unlink(missing_ok=True)

    @classmethod
    def load(cls, folder: PathLike) -> "Checkpoint":
        """Read the checkpoint in `folder`. It checks every value, and unpickles nothing."""
        require_extra("A learned policy", "safetensors")
        from safetensors import SafetensorError
        from safetensors.numpy import load

        folder = Path(folder)
        name, runs, deterministic = _description(folder)
        try:
            data = (folder / name).read_bytes()
        except OSError as error:
            if _description(folder)[0] != name:  # a save came between the two reads
                return cls.load(folder)
            raise _damaged(folder, f"cannot read {name} ({error.strerror})") from error
        if _name_of(data) != name:
            raise _damaged(folder, f"{name} has changed since it was written")
        try:
            tensors = load(data)
        except (SafetensorError, KeyError) as error:  # a KeyError is a type that NumPy lacks
            raise _damaged(folder, f"{name} is not a safetensors file of float32") from error
        critic = _tower(folder, tensors, "critic") if "critic.first" in tensors else None
        return cls(_tower(folder, tensors, "actor"), critic, runs, deterministic)


def _name_of(data: bytes) -> str:
    return f"weights-{hashlib.sha256(data).hexdigest()[:16]}.safetensors"


def _description(folder: Path) -> tuple[str, tuple[Run, ...], bool]:
    """Read and check the JSON. Return the weights' file name, the runs and `deterministic`."""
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
    return name, tuple(runs), deterministic


def _is_run(run: object) -> bool:
    """Whether it has what resuming reads."""
    kinds = {"algo": str, "environment": dict, "limit": str, "baselines": dict, "curve": list}
    if not isinstance(run, dict) or not all(isinstance(run.get(key), kinds[key]) for key in kinds):
        return False
    return bool(run["curve"]) and all(
        isinstance(point, dict)
        and isinstance(point.get("steps"), int)
        and isinstance(point.get("revenue"), int | float)
        for point in run["curve"]
    )


def _tower(folder: Path, tensors: dict[str, Array], tower: str) -> Weights:
    names = [f"{tower}.{layer}" for layer in Weights._fields]
    for name, shape in zip(names, SHAPES, strict=True):
        values = tensors.get(name)
        if values is None or values.shape != shape or values.dtype != np.float32:
            raise _damaged(folder, f"it lacks {name} as float32 of shape {shape}")
        if not np.isfinite(values).all():
            raise _damaged(folder, f"{name} holds values that are not finite")
    return Weights(*(tensors[name] for name in names))


def _damaged(folder: Path, cause: str) -> CalloutError:
    return CalloutError(
        f"The checkpoint in {folder} is damaged: {cause}. Copy the whole folder again, "
        "or train a new one."
    )
