"""An accelerator: a model's log-density recorded as instructions for one precompiled interpreter.

Recording takes a tenth of a second, where PyTensor's compiler takes 10 to 60. The tape knows a
fixed list of operations, and refuses a model that has any other. Nothing else in the package
depends on this folder.
"""

from bayes_rs.sampling.tape.target import record
from bayes_rs.sampling.tape.tracing import Refused

__all__ = ["Refused", "record"]
