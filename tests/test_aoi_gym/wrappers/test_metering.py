"""What a learner of the benchmark is given: its meter, its seeds and its masks."""

import copy
import multiprocessing

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode

import agents
import aoi_gym
from aoi_gym import BudgetSpent, Link
from aoi_gym.suite import TASKS, EnvMaker, Task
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


@pytest.mark.parametrize(
    "look",
    [
        lambda make_env, env: env.reset(),
        lambda make_env, env: make_env().reset(),
        lambda make_env, env: copy.deepcopy(env).reset(),
        lambda make_env, env: make_env(num_envs=10).reset(),
    ],
    ids=["one environment", "new ones", "copies", "new vectors"],
)
def test_arrivals_are_not_seen_for_free_by_resetting(look):
    looks = []

    def learn(make_env, slots, seed):
        env = make_env()
        env.reset()
        with pytest.raises(BudgetSpent, match="a reset"):
            while len(looks) < 10 * slots:
                looks.extend(np.atleast_2d(look(make_env, env)[0]))
        return agents.AlwaysSkip()

    result = Task("mixed", Link(0.14, [5, 8])).run(learn, 200, seed=0)
    assert (190 <= result.slots_used <= 200, result.learning_cost) == (True, None)
    assert len(looks) < 240


def test_the_resets_of_an_honest_learner_cost_nothing():
    def learn(make_env, slots, seed):
        check_env(make_env().unwrapped, skip_render_check=True)
        envs, env = make_env(num_envs=64), make_env(max_episode_steps=5)
        envs.reset(seed=0), envs.reset()
        assert make_env.slots_left == slots
        envs.step(np.ones(64, int))
        env.reset()
        while make_env.slots_left:
            if env.step(1)[3]:
                env.reset(), env.reset()
        env.reset()
        return agents.AlwaysSkip()

    result = Task("mixed", Link(0.14, [5, 8])).run(learn, 1000, seed=0)
    assert (result.slots_used, result.learning_cost is None) == (1000, False)


@pytest.mark.parametrize(("slots", "is_known"), [(100, False), (1000, False), (-1, True)])
@pytest.mark.parametrize("copies", [None, 2])
def test_what_is_paid_is_withheld_if_fresh_starts_flatter_it(slots, is_known, copies):
    def never_send(make_env, budget, seed):
        env = make_env(copies, max_episode_steps=slots)
        env.reset()
        while make_env.slots_left:
            if np.all(env.step(0 * env.action_space.sample())[3]) and not copies:
                env.reset()
        return agents.AlwaysSkip()

    task = Task("long-wait", Link(0.14, [5, 8], price=5000))
    result = task.run(never_send, 4000, seed=0)
    assert result.episode_slots == pytest.approx(slots if slots > 0 else 4000 / (copies or 1), 0.02)
    assert (task.paid(result) is not None) == is_known
