import gymnasium as gym
import numpy as np

from callout_gym import CalloutEnv
from playing import replay

NAMES = ["<a> & $b$", "東京", "quiet", "idle"]


def after_one_slot(mode, action=(1, 1, 1, 0)):
    market = replay([[3, 2, 0, 9]] * 2, bidder_names=NAMES)
    env = CalloutEnv(market=market, bidder_quota=2, render_mode=mode)
    env.reset(seed=0)
    env.step(action)
    return env.render()


def test_the_text_says_who_was_called_who_bid_who_won_and_what_is_left():
    lines = [" ".join(line.split()) for line in after_one_slot("ansi").splitlines()]
    assert lines[0] == "Slot 1 of 2: 3 called, 0 denied, bidder <a> & $b$ won and paid 2"
    assert lines[3:6] == ["<a> & $b$ 3 1/2 won", "東京 2 1/2", "quiet no bid 1/2"]
    assert "idle" not in "".join(lines)


def test_the_picture_marks_a_winner_only_when_there_is_one():
    def orange(picture):
        return (picture == (0xE6, 0x9F, 0x00)).all(axis=-1).mean()

    sold, unsold = after_one_slot("rgb_array"), after_one_slot("rgb_array", (0, 0, 1, 0))
    assert (sold.dtype, sold.shape) == (np.uint8, unsold.shape)
    assert orange(sold) > 0.05 > 0.005 > orange(unsold)


def test_each_lane_is_rendered():
    lanes = gym.make_vec("CalloutSmall-v0", 2, render_mode="ansi")
    lanes.reset(seed=0)
    lanes.step(np.tri(2, 10))
    assert ["1 called" in text for text in lanes.render()] == [True, False]
