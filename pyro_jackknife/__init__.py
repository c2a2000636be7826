"""States, parameters and noise of nonlinear dynamical systems, for Pyro.

Only the names listed here, and those of `models` and `datasets`, are public.
"""

from . import datasets, models
from ._engine import UnsupportedError
from ._errors import FilterError, FilterWarning, ModelError
from ._filters.branching import BranchingFilter
from ._filters.ensemble import ETKF, EnKF
from ._filters.kalman import CKF, EKF, UKF, KalmanFilter
from ._filters.open_loop import OpenLoop
from ._filters.tracking import Dual, Joint
from ._jackknife.curve import CurveFit, curve_fit
from ._jackknife.filter import JackknifeFilter
from ._jackknife.lsq import JackknifeLSQ
from ._model.base import StateSpaceModel
from ._model.data import Inputs
from ._model.simulate import simulate
from ._results.diagnostics import Diagnostics
from ._results.result import Result
from ._results.state import State
