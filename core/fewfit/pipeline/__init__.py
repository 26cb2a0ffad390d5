"""Named rows in, predictions out: an encoder, a target and a model, saved and loaded as one."""

from fewfit.pipeline.answers import Answer, Total
from fewfit.pipeline.forecast import Forecast
from fewfit.pipeline.pipeline import AdaptedPipeline, Pipeline, load
from fewfit.pipeline.target import Target

__all__ = ["AdaptedPipeline", "Answer", "Forecast", "Pipeline", "Target", "Total", "load"]
