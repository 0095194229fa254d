"""Pictures in one colour-blind-safe style. Each function takes matplotlib axes and returns them."""

from aoi_gym.envs.rendering.style import save
from aoi_gym.plots.action_maps import action_map
from aoi_gym.plots.curves import age_curves, learning_curve
from aoi_gym.plots.episodes import discount_scores, episode_rules
from aoi_gym.plots.fleets import whittle_index
from aoi_gym.plots.learning import cost_beside, gap_and_regret
from aoi_gym.plots.paths import sample_path
from aoi_gym.plots.policies import policy_comparison, policy_map
from aoi_gym.plots.schedules import schedule
from aoi_gym.plots.traces import distribution, trace_ages
from aoi_gym.plots.tradeoff import frontier

__all__ = [
    "action_map",
    "age_curves",
    "cost_beside",
    "discount_scores",
    "distribution",
    "episode_rules",
    "frontier",
    "gap_and_regret",
    "learning_curve",
    "policy_comparison",
    "policy_map",
    "sample_path",
    "save",
    "schedule",
    "trace_ages",
    "whittle_index",
]
