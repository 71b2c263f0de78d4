"""The only code that calls the user's modules or other ranks."""

from torch_af2ba.model.passes import Batches, Gradients, Level, Pass
from torch_af2ba.model.problem import Problem
from torch_af2ba.model.roles import Loss
from torch_af2ba.model.space import Space

__all__ = ["Batches", "Gradients", "Level", "Loss", "Pass", "Problem", "Space"]
