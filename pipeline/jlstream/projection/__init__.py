"""Random maps from input_dim to dim, and the laws that they follow."""

from jlstream.projection.choice import choose
from jlstream.projection.facade import Projection
from jlstream.projection.kernel import kernel_name
from jlstream.projection.planner import Plan, plan
from jlstream.projection.rules import Rule

__all__ = ["Plan", "Projection", "Rule", "choose", "kernel_name", "plan"]
