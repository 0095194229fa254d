"""Every registered environment keeps every convention."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from contract.examples import ENV_IDS
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode
from stable_baselines3 import PPO
from stable_baselines3.common import env_checker
from stable_baselines3.common.env_util import make_vec_env
from support.own_models import Sender

from aoi_gym import BlindLink, Fleet, Link, MultiSourceLink, models, paths, traces

_SLOWER = Link(0.02, 3)
_LINKS = (("link", Link(0.5, 4)), _SLOWER)
# By entry point: a keyword with a value that is not the default, and a problem to change to.
OTHER = {
    "PreemptionEnv": _LINKS,
    "MultiSourceEnv": (
        ("link", MultiSourceLink([Link(0.5, 4)] * 2, [1, 2])),
        MultiSourceLink([_SLOWER] * 2),
    ),
    "ModelEnv": (
        ("model", models.EnergyHarvesting(harvest=0.9).with_price(2)),
        models.EnergyHarvesting(harvest=0.05),
    ),
    "BlindEnv": (("link", BlindLink(Link(0.5, 4))), BlindLink(_SLOWER)),
    "FleetEnv": (
        ("fleet", Fleet([models.Sensor(0.5), models.Sensor(0.1, 0.7).with_price(2)], 1, [1, 2])),
        Fleet([models.Sensor(0.3)] * 2, 2),
    ),
    "PathEnv": (("path", paths.NetworkPath("300kbit/s", "20ms", queue="9kB")), None),
}
NATIVE = [name for name in ENV_IDS if gym.spec(name).vector_entry_point]
every_id = pytest.mark.parametrize("name", ENV_IDS)


def other(name):
    return OTHER[gym.spec(name).entry_point.partition(":")[2]]


def future(env, steps=150, seed=0):
    space = copy.deepcopy(env.action_space)
    space.seed(seed)
    return [np.append(*env.step(space.sample())[:2]).tolist() for _ in range(steps)]


def episode(env, seed=None):
    return [env.reset(seed=seed)[0].tolist(), *future(env)]


def under_way(env):
    env.reset(seed=3)
    future(env, 30)
    return env


@every_id
def test_both_checkers_are_quiet(name):
    with warnings.catch_warnings(action="error"):
        # A row for each source is the released form. SB3 flattens it, and says so.
        warnings.filterwarnings("ignore", "Your observation +has an unconventional shape")
        check_env(gym.make(name).unwrapped)
        env_checker.check_env(gym.make(name))


@every_id
def test_render_modes(name):
    with warnings.catch_warnings(action="error"):
        under_way(gym.make(name, render_mode=None))
        assert under_way(gym.make(name, render_mode="ansi")).render().endswith("\n")
        env = gym.make(name, render_mode="rgb_array")
        env.reset(seed=0)
        first, later = env.render(), under_way(env).render()
    assert (first.shape, first.dtype) == (later.shape, np.uint8)
    assert (first != later).any()


@every_id
def test_sb3_makes_it_by_its_id(name):
    with warnings.catch_warnings(action="error"):
        envs = make_vec_env(name, 2, seed=0)
        envs.reset()
        assert envs.step(np.ones((2, *envs.action_space.shape), int))[1].shape == (2,)
        assert PPO("MlpPolicy", name, device="cpu").get_env().render_mode == "rgb_array"


@every_id
@pytest.mark.parametrize("copies", [None, 2])
def test_a_seed_repeats_and_a_second_episode_does_not(name, copies):
    env = gym.make_vec(name, copies) if copies else gym.make(name)
    first, second, third = episode(env, 5), episode(env), episode(env)
    assert first != second != third != first
    assert [episode(env, 5), episode(env)] == [first, second]


@every_id
@pytest.mark.parametrize("copies", [None, 2])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_as_the_original_would(name, copies, clone):
    if copies and name not in NATIVE:
        pytest.skip("Gymnasium's own vector environment cannot be pickled")
    env = under_way(gym.make_vec(name, copies) if copies else gym.make(name))
    twin, other_twin = clone(env), clone(env)
    assert future(other_twin, seed=1) != (expected := future(twin))
    assert future(env) == expected
    assert episode(twin) == episode(env)


@every_id
@pytest.mark.parametrize("copies", [None, 2])
def test_a_copy_with_a_new_generator_has_a_future_of_its_own(name, copies):
    if copies and name not in NATIVE:
        pytest.skip("Gymnasium's own vector environment has no generator to replace")
    env = under_way(gym.make_vec(name, copies) if copies else gym.make(name))
    twins = [copy.deepcopy(env) for _ in range(3)]
    for twin, seed in zip(twins, (1, 1, 2), strict=True):
        twin.unwrapped.np_random = np.random.default_rng(seed)
    same, again, different = (future(twin, 300) for twin in twins)
    assert same == again != different != future(env, 300) != same


@every_id
@pytest.mark.parametrize("copies", [None, 2])
def test_a_spec_survives_json(name, copies):
    (keyword, value), _ = other(name)
    if copies and name in NATIVE:
        env = gym.make_vec(name, copies, **{keyword: value})
        again = gym.make_vec(EnvSpec.from_json(env.spec.to_json()))
    else:
        env = gym.make(name, **{keyword: value})
        again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert episode(again, 1) == episode(env, 1)


def test_a_spec_with_a_capture_and_a_capacity_survives_json(tmp_path):
    rows = "".join(f"{n / 30:.4f},{900 + 70 * (n % 9)}\n" for n in range(300))
    (tmp_path / "frames.csv").write_text(f"time_s,bytes\n{rows}")
    (tmp_path / "link.up").write_text("".join(f"{n}\n" for n in range(7, 2000, 23)))
    path = paths.NetworkPath(traces.read_capacity(tmp_path / "link.up"), "10ms", packet_loss=0.1)
    env = gym.make("AoIPath-v0", capture=traces.read_capture(tmp_path / "frames.csv"), path=path)
    assert episode(gym.make(EnvSpec.from_json(env.spec.to_json())), 1) == episode(env, 1)


def test_a_spec_with_a_users_class_makes_it_again_and_is_not_stored():
    env = gym.make("AoIModel-v0", model=Sender(0.1))
    assert episode(gym.make(env.spec), 1) == episode(env, 1)
    with pytest.raises(TypeError, match=r"Sender.*your own.*gym.register"):
        env.spec.to_json()


@pytest.mark.parametrize("name", NATIVE)
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_native_and_sync_vectors_agree(name, mode):
    native = gym.make_vec(name, 3, autoreset_mode=mode, max_episode_steps=7)
    sync = gym.make_vec(name, 3, "sync", {"autoreset_mode": mode}, max_episode_steps=7)
    assert data_equivalence(native.reset(seed=5), sync.reset(seed=5))
    native.action_space.seed(0)
    for _ in range(100):
        actions = native.action_space.sample()
        assert data_equivalence(native.step(actions)[:4], sync.step(actions)[:4])
        assert native.action_masks().tolist() == np.array(sync.call("action_masks")).tolist()


@pytest.mark.parametrize("name", NATIVE)
@pytest.mark.parametrize("copies", [None, 2])
@pytest.mark.parametrize("how", ["link", "set_link", "keyword"])
def test_a_new_problem_takes_effect_at_the_next_reset(name, copies, how):
    (keyword, first), second = other(name)

    def make(problem):
        settings = {keyword: problem}
        return gym.make_vec(name, copies, **settings) if copies else gym.make(name, **settings)

    env, unchanged = under_way(make(first)), under_way(make(first))
    if how == "set_link":
        env.unwrapped.set_link(second)
    else:
        setattr(env.unwrapped, keyword if how == "keyword" else "link", second)
    assert future(env) == future(unchanged)
    assert episode(env, 4) == episode(make(second), 4)
    assert env.unwrapped.link == second


@pytest.mark.parametrize("name", NATIVE)
def test_a_problem_that_does_not_fit_or_is_set_in_vain_is_not_passed_over(name):
    (keyword, first), second = other(name)
    env = gym.make(name, **{keyword: first})
    too_large = {
        Link: Link(0.5, 99),
        BlindLink: BlindLink(Link(0.5, 99)),
        Fleet: Fleet([models.Sensor()] * 3),
        MultiSourceLink: MultiSourceLink([_SLOWER] * 3),
    }.get(type(first), models.MultiPacket())
    with pytest.raises(ValueError, match="does not fit"):
        env.unwrapped.link = too_large
    env.link = second
    with pytest.warns(UserWarning, match="set on the wrapper"):
        env.reset()
