"""The `.zip` that Stable-Baselines3 saved, as a policy. Loading it runs its code."""

from pathlib import Path

from callout_agents.learned.rl_extra import require_extra
from callout_agents.policies import Policy, Seed, UsersInputs
from callout_gym import CalloutError, Settings


def zip_policy(
    settings: Settings, seed: Seed = 0, *, path: Path, inputs: UsersInputs | None = None
) -> Policy:
    """The policy of a model, of any algorithm, that was trained on `PerBidderVecEnv`."""
    require_extra(f"The model {path}", "torch", "stable_baselines3")
    from stable_baselines3.common.save_util import load_from_zip_file

    from callout_agents.learned.sb3.per_bidder_model import PerBidderModel, is_per_bidder

    try:
        data, parameters, _ = load_from_zip_file(path, device="cpu")
        assert data is not None
        keywords = {"use_sde": True} if data.get("use_sde") else {}
        network = data["policy_class"](
            data["observation_space"],
            data["action_space"],
            lambda _: 0.0,  # the learning rate
            **keywords | data["policy_kwargs"],
        )
        network.load_state_dict(parameters["policy"])
    except Exception as error:  # unpickling can raise anything
        raise CalloutError(
            f"Cannot load the model {path}: {type(error).__name__}: {error}. Copy it again, and "
            "install any package that its classes come from."
        ) from error
    if not is_per_bidder(network):
        raise CalloutError(
            f"{path} has other spaces than PerBidderVecEnv's: it sees shape "
            f"{network.observation_space.shape} and acts in {network.action_space}. Load it "
            "yourself, and pass it to callout_agents.learned.from_sb3."
        )
    last_seen = data.get("_last_obs")
    if last_seen is None:  # `load` drops it, but keeps what only VecNormalize gives PPO and A2C
        is_normalised = "gae_lambda" in data and data.get("_last_original_obs") is not None
    else:
        is_normalised = (last_seen[:, -1] != 1).any()
    if is_normalised:
        raise CalloutError(
            f"{path} was trained behind VecNormalize, whose statistics it does not hold. Load it "
            "with that environment, and pass it to callout_agents.learned.from_sb3."
        )
    return PerBidderModel(network, inputs=inputs)(settings, seed)
