"""Skip or switch? An Age of Information environment that knows its own optimum."""

from typing import TYPE_CHECKING

from aoi_gym.envs.registration import register_environments
from aoi_gym.envs.scalar import PreemptionEnv
from aoi_gym.link import Link
from aoi_gym.policies.base import Policy, PolicyLike, Predictor
from aoi_gym.policies.export import load_rule, save_rule
from aoi_gym.policies.models import as_policy
from aoi_gym.policies.threshold import ThresholdPolicy
from aoi_gym.problems.blind.link import BlindLink
from aoi_gym.problems.fleet.fleet import Fleet
from aoi_gym.problems.model.draws import Draw
from aoi_gym.problems.model.model import Model
from aoi_gym.problems.sources.link import MultiSourceLink
from aoi_gym.support.errors import (
    AccuracyWarning,
    BudgetSpent,
    ConvergenceError,
    LimitError,
    MayBeInfinite,
    ModelError,
)
from aoi_gym.support.lazy import lazy_names
from aoi_gym.support.moved import keep_former_modules

if TYPE_CHECKING:
    from aoi_gym import models, net, paths, plots, suite, traces, wrappers
    from aoi_gym.envs.sb3 import PreemptionVecEnv
    from aoi_gym.envs.vector import PreemptionVectorEnv
    from aoi_gym.exact.corners import Frontier
    from aoi_gym.exact.evaluation import Evaluation
    from aoi_gym.exact.solution import Solution
    from aoi_gym.logs.ages.measurement import Measurement
    from aoi_gym.logs.ages.measuring import measure
    from aoi_gym.problems.budgets import BudgetEvaluation
    from aoi_gym.problems.episodes.results import EpisodeEvaluation, EpisodeSolution
    from aoi_gym.problems.fleet.exact import FleetEvaluation, FleetSolution
    from aoi_gym.problems.fleet.simulation import FleetSimulation
    from aoi_gym.problems.fleet.whittle import WhittleIndices, whittle
    from aoi_gym.problems.model.exact.evaluation import ModelEvaluation
    from aoi_gym.problems.model.exact.solving import ModelSolution
    from aoi_gym.problems.model.simulation import ModelSimulation
    from aoi_gym.problems.sources.exact import JointEvaluation, JointSolution
    from aoi_gym.problems.sources.simulation import JointSimulation
    from aoi_gym.simulation.scored import ScoredSimulation
    from aoi_gym.simulation.statistics import Simulation
    from aoi_gym.verbs import evaluate, frontier, lower_bound, simulate, solve, to_mdp

__version__ = "0.3.0"
__all__ = [
    "AccuracyWarning",
    "BlindLink",
    "BudgetEvaluation",
    "BudgetSpent",
    "ConvergenceError",
    "Draw",
    "EpisodeEvaluation",
    "EpisodeSolution",
    "Evaluation",
    "Fleet",
    "FleetEvaluation",
    "FleetSimulation",
    "FleetSolution",
    "Frontier",
    "JointEvaluation",
    "JointSimulation",
    "JointSolution",
    "LimitError",
    "Link",
    "MayBeInfinite",
    "Measurement",
    "Model",
    "ModelError",
    "ModelEvaluation",
    "ModelSimulation",
    "ModelSolution",
    "MultiSourceLink",
    "Policy",
    "PolicyLike",
    "Predictor",
    "PreemptionEnv",
    "PreemptionVecEnv",
    "PreemptionVectorEnv",
    "ScoredSimulation",
    "Simulation",
    "Solution",
    "ThresholdPolicy",
    "WhittleIndices",
    "as_policy",
    "evaluate",
    "frontier",
    "load_rule",
    "lower_bound",
    "measure",
    "models",
    "net",
    "paths",
    "plots",
    "save_rule",
    "simulate",
    "solve",
    "suite",
    "to_mdp",
    "traces",
    "whittle",
    "wrappers",
]
if not TYPE_CHECKING:  # a type checker would otherwise accept any name
    __getattr__ = lazy_names(__name__)

register_environments()
keep_former_modules()
