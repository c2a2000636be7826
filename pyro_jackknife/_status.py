"""What can be said of a series, from `ok` to a breakdown."""

from enum import IntEnum

from torch import Tensor


class Status(IntEnum):
    """A code for tensors and checkpoints, the word that users see, and what to do about it."""

    word: str
    advice: str

    def __new__(cls, code: int, word: str = "", advice: str = "") -> "Status":
        member = int.__new__(cls, code)
        member._value_, member.word, member.advice = code, word, advice
        return member

    OK = 0, "ok"
    POOR_FIT = 1, "poor fit"
    NOT_IDENTIFIED = 2, "not identified"
    NOT_CONVERGED = 3, "not converged"
    TOO_SHORT = 4, "too short", "has too few readings for its unknowns"
    FLAT = 5, "flat", "is flat, so it says nothing about the dynamics"
    DIVERGED = 6, "diverged", "the state blew up, or left the region where the model is defined"
    IMPOSSIBLE = 7, "impossible", "the observation is impossible under the model"
    STIFF = (
        8,
        "stiff",
        "the solver ran out of substeps; leave `solver` unset, loosen `rtol`, or give max_step=",
    )
    UNDEFINED = 9, "diverged", "the predicted observation or its noise is not finite"
    UNFITTED = 10, "diverged", "could not be fitted from any start; check the model's guesses"
    OUTLYING = (
        11,
        "impossible",
        "lies far outside the population, and was left out; check its readings and their unit",
    )


def has_failed(status: Tensor) -> Tensor:
    """Which series have no usable answer."""
    return status >= Status.TOO_SHORT


def lacks_data(status: Tensor) -> Tensor:
    """Which failures more readings could mend."""
    return (status == Status.TOO_SHORT) | (status == Status.FLAT)


def words(status: Tensor) -> list[str]:
    return [Status(code).word for code in status.flatten().tolist()]
