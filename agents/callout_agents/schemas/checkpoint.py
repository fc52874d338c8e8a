"""`checkpoint.json`, in formats 1 to 3."""

from typing import Annotated, Any, Literal, NotRequired, TypedDict

from msgspec import Meta, Struct

WEIGHTS_NAME = r"^weights-[0-9a-f]{16}\.safetensors\Z"
MIN_INPUT_SCALE = 1e-6  # an input that varies less is left out


class CurvePoint(TypedDict):
    """One validation: the slots played by then, in all runs, and the revenue per slot."""

    steps: int
    revenue: float
    welfare_shortfall: NotRequired[
        float
    ]  # per slot, against the outside option, where it must be 0


class Run(TypedDict):
    """One training run."""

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
    curve: Annotated[list[CurvePoint], Meta(min_length=1)]
    markets: NotRequired[list[str]]  # if it had several; `environment` is then the first's
    shared: NotRequired[list[str]]  # the names of the arguments that were given for all of those
    outside_option: NotRequired[str]  # the policy that set it, or "none"
    keep_welfare: NotRequired[bool]  # in format 2, for all of rqt's


class ExtraInput(Struct, frozen=True, forbid_unknown_fields=True):
    """An input's name, and the mean and standard deviation that it had when training began."""

    name: str
    centre: Annotated[float, Meta(gt=-1e6, lt=1e6)]
    scale: Annotated[float, Meta(ge=MIN_INPUT_SCALE, lt=1e6)]


class CheckpointFile(Struct, kw_only=True):
    """The whole file. Format 1 has no `policy` or `inputs`, and format 2 no "mlp"."""

    format_version: int
    weights: Annotated[str, Meta(pattern=WEIGHTS_NAME)]  # the name of their file
    policy: Literal["network", "foresight", "mlp"] = "network"
    inputs: tuple[ExtraInput, ...] = ()
    activations: tuple[str, ...] = ()  # of each layer of an "mlp"
    model: str | None = None  # the SHA-256 of `model.zip`
    deterministic: bool
    runs: tuple[Run, ...]
