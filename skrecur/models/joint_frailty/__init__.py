"""Events and death, joined by a frailty."""

from skrecur.models.joint_frailty._estimator import JointFrailty

__all__ = ["JointFrailty"]
