"""The differentiable solve: custom operators for the compiler, and an autograd function otherwise."""

import torch
from torch import Tensor

from torchmeb._autograd import operators, passes
from torchmeb._autograd.encoding import encode
from torchmeb._autograd.function import Solve
from torchmeb._autograd.passes import Outputs
from torchmeb._autograd.records import Inputs
from torchmeb._autograd.tables import table as table
from torchmeb._numerics.modes import is_traced, needs_autograd
from torchmeb.ball import Ball
from torchmeb.geometry.recognition import is_foreign
from torchmeb.solvers.problem import Problem


def solve(
    problem: Problem, points: Tensor, layout: Tensor | None, radii: Tensor | None, parameters: list[Tensor]
) -> Ball:
    """The arguments are the fields of `Inputs`."""
    holds_objects = is_foreign(problem.spec) or callable(getattr(problem.solver, "step_size", None))
    if is_traced(points) and not holds_objects:
        outputs = operators.solve(*encode(problem), points, layout, radii, operators.never_empty(parameters, points))
    elif torch.compiler.is_dynamo_compiling():
        outputs = torch.compiler.disable(Solve.apply)(problem, points, layout, radii, *parameters)
    elif needs_autograd(points, radii, *parameters):
        outputs = Solve.apply(problem, points, layout, radii, *parameters)
    else:
        outputs = passes.forward(problem, Inputs(points, layout, radii, parameters=parameters))
    return Ball(**dict(zip(Outputs._fields, outputs, strict=True)))
