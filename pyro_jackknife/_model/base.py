"""The class that users write their equations in."""

from pyro.nn import PyroModule
from torch import Tensor

from .._arguments import Numbers
from .._ops.internals import handlers

Guess = Numbers | tuple[Numbers, Numbers]
COVARIANCES = ("initial_cov", "process_cov", "observation_cov")
RESERVED = ("initial_mean", *COVARIANCES)


class StateSpaceModel(PyroModule):
    """A dynamical system seen through noise. Subclass it, and write each method for one state.

    In every method `t` is a scalar tensor and `x` has shape `(n,)`. A model with `inputs` takes
    `u` as the last argument of each method but `project`.

    | Method | Meaning |
    |---|---|
    | `drift(t, x)` | Continuous time: dx = drift dt + noise. |
    | `flow(t, x, dt)` | The drift's solution in closed form, used in place of an integrator. |
    | `transition(t, x)` | Discrete time: the mean of the next state. |
    | `observe(t, x)` | The mean of the observation. Default: the state. |
    | `diffusion(t, x)` | An `(n, k)` noise gain, in place of `process_cov`. |
    | `observation_dist(t, x)` | A distribution, in place of `observe` and `observation_cov`. |
    | `on_event(t, x, e)` | The state just after an event, when `events=` are passed. |
    | `proposal(t, x, y)` | A guide for the sites of `transition`, which sees the next reading. |
    | `project(x)` | A map applied after each noisy step. |

    A `PyroSample`, `PyroParam` or `nn.Parameter` is an unknown. The attributes `initial_mean`,
    `initial_cov`, `process_cov` and `observation_cov` are unknown while they are unset.

    `transition` takes one step for each row, or with `transition_interval = 0.5` one for each
    half unit of time. It may draw its noise with `pyro.sample`. The states that are named in
    `accumulators` restart from zero after each row.
    """

    states: tuple[str, ...] = ()
    """The names of the states."""
    observed: tuple[str, ...] = ()
    """The names of the outputs. Without `observe`, those of the states."""
    inputs: tuple[str, ...] = ()
    """The names of the known inputs."""
    angles: tuple[str, ...] = ()
    """States and outputs, in radians, whose differences wrap around the circle."""
    positive: tuple[str, ...] = ()
    """States that cannot be negative."""
    regime: str | None = None
    """The state that is a label, 0 to K - 1, which `transition` draws from a Bernoulli or a
    Categorical. The labels start equally likely, or with the probabilities `initial_regime`."""
    _notes: tuple[str, ...] = ()
    """What a built-in model has chosen for the user, which each result repeats."""
    _steps_by_dates = False
    """Whether, with no `transition_interval`, a step takes the usual gap between dates."""

    def __init__(self, name: str = "") -> None:
        super().__init__(name)
        # One that is built anew at each call of a Pyro model has to find its parameters again.
        self._built_in_model = bool(handlers())

    def guess(self, y: Tensor, times: Tensor) -> dict[str, Guess]:
        """First guesses of the unknowns, by name, from one series: `y` is `(T, m)`, with NaNs.

        Each is a value, or a pair of a value and its rough uncertainty in unconstrained space.
        `"initial_mean"` may be among them. A prior takes precedence over a guess. If there are
        events, a `guess` that takes a third argument gets the series' own, as an `Events`.
        """
        return {}


def outputs_of(model: StateSpaceModel) -> tuple[str, ...]:
    return tuple(model.observed or model.states)


def components(states: tuple[str, ...], observed: tuple[str, ...]) -> dict[str, tuple[str, ...]]:
    """For each reserved attribute, the names along its axes."""
    return {name: observed if name == "observation_cov" else states for name in RESERVED}
