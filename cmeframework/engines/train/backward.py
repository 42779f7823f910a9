"""The way back: a message is carried over the windows that the forward steps had."""

from __future__ import annotations

from dataclasses import replace

from numpy.polynomial import Chebyshev

from cmeframework.engines.protocol import Settings
from cmeframework.engines.train.budget import is_read_loosely
from cmeframework.engines.train.scaled_train import ScaledTrain
from cmeframework.engines.train.spacetime import StepProblem, evolve
from cmeframework.engines.train.step_control import RetryError, StepController
from cmeframework.engines.train.stepper import StepRecord
from cmeframework.spaces.tensor.generator import Generator
from cmeframework.tt.local_solvers import StepTooLongError


def step_backward(message: ScaledTrain, step: StepRecord, settings: Settings) -> ScaledTrain:
    """Carry a message from the end of a step to its start. Time runs negated, so that it still grows."""
    controller = StepController(settings, step.end - step.start)
    controller.basis_size = step.basis_size
    message = message.moved(step.window).rebased(step.backward_logs).rounded(step.limits.tol / 2)
    # A message is read at single states, unless the train is too long for that.
    time, limits = (
        -step.end,
        step.limits if is_read_loosely(step.window.layout) else replace(step.limits, loose_tol=0.0),
    )
    while time < -step.start and message.log_scale > -float("inf"):
        stop = controller.next_stop(time, -step.start)
        generator = Generator.on(step.window, -stop, -time)
        operators = [operator.transposed() for operator in generator.operators()]
        profiles = [Chebyshev(profile.coef, domain=[1, 0]) for profile in generator.profiles()]
        try:
            problem = StepProblem(message, operators, profiles, stop - time, controller.scheme, limits)
            evolution = evolve(problem, controller.history, settings)
            controller.check_time_error(evolution, stop - time)
        except (RetryError, StepTooLongError) as error:
            controller.fail(error, -time, stop - time, message)
        else:
            controller.succeed(evolution, stop - time)
            message, time = evolution.end, stop
    return message
