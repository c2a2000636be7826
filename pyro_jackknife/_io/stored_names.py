"""The names under which records are stored. They belong to the file format, and never change.

To rename a class, change its import here. To rename a field, write `stored=new_name`. A field that
is added needs a default. Methods are stored by their public names and options, and history by the
names that `keep=` takes.
"""

from typing import NamedTuple

from .._data.data import Data
from .._data.dates import Calendar
from .._data.events import EventTable
from .._data.rows import Position, Row
from .._estimators.amm import Moments
from .._estimators.jackknife.bias import Bias
from .._estimators.jackknife.filter import JackknifeCarry
from .._estimators.jackknife.members import Terms
from .._estimators.jackknife.online import Estimating
from .._estimators.jackknife.optima import Optima
from .._estimators.jackknife.refit import Refit
from .._estimators.jackknife.schedule import Progress
from .._estimators.ppeim import Learning
from .._estimators.trajectory.filter import TrajectoryCarry
from .._estimators.trajectory.window import Lanes, Statistics
from .._filters.dual import Pair
from .._filters.gaussian import Belief
from .._filters.mover import Ensemble
from .._filters.sampled import SampledCarry
from .._fitting.derivatives import Differentiated
from .._fitting.fitted import Fitted
from .._fitting.handover import Frozen, Handover
from .._fitting.misfit import Misfit
from .._fitting.penalty import Penalty
from .._fitting.readings import Tally
from .._fitting.whiteness import Watch
from .._integrate.loop import Carry, Clock, Fault
from .._integrate.sampled import Member
from .._integrate.switching import Effort
from .._model.layout import Block
from .._results.estimates import Estimates
from .._results.info import Findings, Info
from .._results.state import State

_TABLE: dict[str, tuple[type, str]] = {
    "State": (State, "_identity _batch _position _log_likelihood _carry _calendar"),
    "Info": (
        Info,
        "method model batch states observed engine kind positive calendar complete notes sampled",
    ),
    "Findings": (Findings, "log_likelihood status unidentified details modes"),
    "Estimates": (Estimates, "fixed coding=layout center cov draws population skew"),
    "Block": (Block, "name shape kind low high names"),
    "Data": (
        Data,
        "y times inputs input_times start_time interpolation calendar columns padded "
        "events remarks",
    ),
    "Calendar": (Calendar, "origin unit zone settled"),
    "Position": (Position, "time rows input waiting latest"),
    "EventTable": (EventTable, "times values first"),
    "Row": (Row, "since time moves number y held input slope weight restarts happens event delay"),
    "Carry": (Carry, "belief log_likelihood fault clock"),
    "Fault": (Fault, "status row time"),
    "Clock": (Clock, "crossed step tries most_tries"),
    "Effort": (Effort, "budget stiff"),
    "Belief": (Belief, "mean factor surprises"),
    "Pair": (Pair, "own shadow theta"),
    "SampledCarry": (SampledCarry, "belief keys fault"),
    "Ensemble": (Ensemble, "members surprises log_weights"),
    "Member": (Member, "state slopes"),
    "Learning": (
        Learning,
        "particles psi average information scores seen left_box usual worst errors",
    ),
    "Moments": (Moments, "sums rows filter"),
    "Fitted": (Fitted, "psi cov filter"),
    "Differentiated": (Differentiated, "belief slopes"),
    "Penalty": (Penalty, "center scale stiffness variance_penalty prior curvature low high"),
    "Tally": (Tally, "readings repeats resolution low high last mean squares"),
    "Watch": (Watch, "errors leverage products pairs"),
    "Handover": (Handover, "step frozen filter"),
    "Frozen": (Frozen, "center factor values skew"),
    "JackknifeCarry": (JackknifeCarry, "progress readings cov watch handover"),
    "Progress": (Progress, "carry refit groups seen refits held misfit bias"),
    "Bias": (Bias, "checked step slope early"),
    "Estimating": (Estimating, "filter psi information surprises"),
    "Refit": (
        Refit,
        "penalty psi extra_curvature stretch fitted agreed flat effort unread optima least stuck "
        "skew refuted overstretched",
    ),
    "Optima": (Optima, "theta cost new disputed"),
    "Misfit": (Misfit, "squares readings products pairs last"),
    "Terms": (Terms, "gradient information"),
    "TrajectoryCarry": (TrajectoryCarry, "lanes window handover"),
    "Lanes": (Lanes, "statistics first first_cov fitted scale log_weight seen slid agreed q"),
    "Statistics": (Statistics, "members center cov rows bias square spread"),
}


class Stored(NamedTuple):
    kind: type
    fields: dict[str, str]
    """From the stored names to Python's."""


RECORDS = {
    name: Stored(kind, {f.partition("=")[0]: f.rpartition("=")[2] for f in fields.split()})
    for name, (kind, fields) in _TABLE.items()
}
