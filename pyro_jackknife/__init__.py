"""States, parameters and noise of nonlinear dynamical systems, for Pyro.

Only the names listed here, and those of `models` and `datasets`, are public.
"""

from . import _early, datasets, models  # noqa: F401
from ._data.data import Inputs, Readings
from ._data.events import Events
from ._driver.simulate import simulate
from ._driver.stream import Latest, Stream
from ._errors import (
    DataError,
    DataWarning,
    EngineWarning,
    FilterError,
    FilterWarning,
    ModelError,
    UnsupportedError,
)
from ._estimators.amm import AMM
from ._estimators.bayes.method import Bayes
from ._estimators.curve import CurveFit, curve_fit
from ._estimators.iterated import IteratedFilter
from ._estimators.jackknife.filter import JackknifeFilter
from ._estimators.likelihood import MaximumLikelihood
from ._estimators.lsq import JackknifeLSQ
from ._estimators.population.method import Population
from ._estimators.ppeim import PPEIM
from ._estimators.subset import SubsetSelection, subset_selection
from ._estimators.trajectory.filter import TrajectoryJackknifeFilter
from ._filters.branching import BranchingFilter
from ._filters.distribution import FilterDistribution
from ._filters.ensemble import ETKF, EnKF
from ._filters.joint import Dual, Joint
from ._filters.kalman import CKF, EKF, UKF, KalmanFilter
from ._filters.open_loop import OpenLoop
from ._filters.switching import SwitchingFilter
from ._io.chunks import run_in_chunks
from ._io.storage import load, save
from ._io.tables.cells import Limits
from ._io.tables.reader import SeriesTable, read_series
from ._judging.backtest import Backtest, backtest
from ._judging.ranking import rank
from ._model.base import StateSpaceModel
from ._model.sites import params_for
from ._pyro.compare import Comparison, compare
from ._pyro.guides import AutoJackknife, guide_from_result, init_to_result
from ._pyro.metropolis import ParticleMH
from ._pyro.smc import SMC
from ._results.conditions import Conditions
from ._results.diagnostics import Diagnostics
from ._results.population import PopulationFit
from ._results.profile import Profile
from ._results.result import Result
from ._results.state import State
from .models import LinearModel

__version__ = "0.1.0"
__all__ = [
    "AMM",
    "AutoJackknife",
    "Backtest",
    "Bayes",
    "BranchingFilter",
    "CKF",
    "Comparison",
    "Conditions",
    "CurveFit",
    "DataError",
    "DataWarning",
    "Diagnostics",
    "Dual",
    "EKF",
    "ETKF",
    "EnKF",
    "EngineWarning",
    "Events",
    "FilterDistribution",
    "FilterError",
    "FilterWarning",
    "Inputs",
    "IteratedFilter",
    "JackknifeFilter",
    "JackknifeLSQ",
    "Joint",
    "KalmanFilter",
    "Latest",
    "Limits",
    "LinearModel",
    "MaximumLikelihood",
    "ModelError",
    "OpenLoop",
    "PPEIM",
    "ParticleMH",
    "SMC",
    "Population",
    "PopulationFit",
    "Profile",
    "Readings",
    "Result",
    "SeriesTable",
    "State",
    "StateSpaceModel",
    "Stream",
    "SubsetSelection",
    "SwitchingFilter",
    "TrajectoryJackknifeFilter",
    "UKF",
    "UnsupportedError",
    "backtest",
    "compare",
    "curve_fit",
    "datasets",
    "guide_from_result",
    "init_to_result",
    "load",
    "models",
    "params_for",
    "rank",
    "read_series",
    "run_in_chunks",
    "save",
    "simulate",
    "subset_selection",
]
