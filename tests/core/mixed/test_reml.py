import fewfit
from fewfit.mixed import reml
from fewfit.model.family import GAUSSIAN
from fewfit.model.predictive import TargetTransform
from fewfit.passes.columns import choose_scaling, measure


def test_the_iteration_settles_although_most_variances_vanish():
    tasks, steps = fewfit.simulate(60, 30, 8, rank=2).tasks, []
    scaling = choose_scaling(tasks, measure(tasks))
    reml.fit_variances(tasks, TargetTransform.fit(GAUSSIAN, tasks.y), steps.append, scaling)
    assert 3 < max(step.iteration for step in steps) < reml.MAX_ITERATIONS - 10
