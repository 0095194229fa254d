"""What a learner of the benchmark is given: its meter, its seeds and its masks."""

import multiprocessing

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

import aoi_gym
from aoi_gym.suite import TASKS, EnvMaker
from aoi_gym.wrappers import for_learning

BOTH_KINDS = [TASKS["spread"].link, TASKS["two-sources"].link]


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.parametrize("copies", [None, 2])
def test_a_forked_environment_refuses_to_play(copies):
    env = EnvMaker(BOTH_KINDS[0], 900)(copies)
    env.reset()

    def play():
        try:
            env.step(env.action_space.sample())
        except TypeError as error:
            raise SystemExit(7 if "another process" in str(error) else 1) from None

    child = multiprocessing.get_context("fork").Process(target=play)
    child.start()
    child.join(60)
    assert child.exitcode == 7


@pytest.mark.parametrize("link", BOTH_KINDS, ids=str)
def test_runs_with_neighbouring_seeds_share_no_arrivals(link):
    def streams(seed):
        envs = EnvMaker(link, 10**4, seed)(16)
        envs.reset(seed=seed)
        seen = [envs.step(np.zeros(16, int))[0][..., 3] for _ in range(100)]
        return {np.array(seen)[:, copy].tobytes() for copy in range(16)}

    assert streams(1) == streams(1)
    assert len(streams(0) | streams(1)) == 32


@pytest.mark.parametrize("link", BOTH_KINDS, ids=str)
def test_masks_and_the_reset_mode_pass_through_every_wrapper(link):
    make_env = EnvMaker(link, 10**4)
    env, envs = for_learning(make_env()), for_learning(make_env(3))
    for own in (env, envs):
        own.reset(seed=0)
        own.step(own.action_space.sample())
        assert np.array_equal(own.action_masks(), own.unwrapped.action_masks())
    separate = gym.vector.SyncVectorEnv([lambda: for_learning(make_env())] * 3)
    for own in (envs, separate):
        adapted = aoi_gym.PreemptionVecEnv(own)
        adapted.reset()
        assert adapted.has_attr("action_masks")
        assert np.shape(adapted.env_method("action_masks")) == (3, env.action_space.n)
    assert make_env(2).autoreset_mode is envs.autoreset_mode is AutoresetMode.NEXT_STEP


@pytest.mark.parametrize("deterministic", [True, False])
def test_maskable_ppo_is_scored_with_its_masks(deterministic):
    import torch
    from sb3_contrib import MaskablePPO

    link = aoi_gym.MultiSourceLink([aoi_gym.Link(0.4, 1), aoi_gym.Link(0.6, 1)])
    envs = aoi_gym.PreemptionVecEnv(for_learning(EnvMaker(link, 10**4)(4)))
    model = MaskablePPO("MlpPolicy", envs, n_steps=16, batch_size=64, seed=0).learn(64)
    with torch.no_grad():  # it wants source 0, and failing that source 1
        model.policy.action_net.weight.zero_()
        model.policy.action_net.bias.copy_(torch.tensor([0.0, 60.0, 30.0]))
    found = aoi_gym.evaluate(model, link, deterministic=deterministic)
    # Each source's age is 1 over its chance to be served in a slot.
    assert found.source_ages == pytest.approx([1 / 0.4, 1 / (0.6 * 0.6)], rel=1e-6)


def test_a_score_of_minus_infinity_says_why():
    def gives_up(age, remaining, size, arrival):
        return (remaining == 0) & (age < 30)

    with pytest.warns(UserWarning, match="from age 30 on, an idle link skips every arrival"):
        assert TASKS["spread"].result(gives_up).score == -np.inf
