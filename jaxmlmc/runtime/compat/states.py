"""The `state` of an earlier checkpoint, with the fields that have been added since."""

from jaxmlmc._support.types import PyTree
from jaxmlmc.results.status import Status
from jaxmlmc.runtime.compat import adaptive_pilots

# These files hold only a message. The first of these phrases in it tells the status.
_PHRASES = {
    "was interrupted": Status.INTERRUPTED,
    "max_time": Status.MAX_TIME,
    "unstable": Status.UNSTABLE,
    "adaptive meshes": Status.MAX_STEPS,
    "max_level": Status.MAX_LEVEL,
    "projected cost": Status.MAX_COST,
    "too slowly": Status.SLOW_CONVERGENCE,
    "cannot resolve": Status.ROUNDING,
    "cannot hold": Status.ROUNDING,
}


def upgraded(state: dict[str, PyTree], version: int) -> dict[str, PyTree]:
    """The state of a file of version 1 or 2, as version 3 would hold it."""
    problem, message = state["problem"], state["message"]
    statuses = (status for phrase, status in _PHRASES.items() if phrase in message)
    is_adaptive = problem["settings"].startswith("Adaptive(")
    defaults = {
        "book": [],
        "choices": dict(adaptive_pilots.CHOICES) if is_adaptive else {},
        "status": next(statuses, Status.RARE_EVENT if message else Status.CONVERGED),
        "promoted": False,
        "revisable": False,
        "remark": "",
        "missed": [],
    }
    return defaults | state | {"problem": problem | {"release": None, "version": version}}
