"""Algorithm 1 of Zhao and Singer, in one streaming pass."""

from functools import partial

from napari_fbspca.core.moments import Moments
from napari_fbspca.core.spectrum import Spectrum
from napari_fbspca.errors import about
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.execution import Runner
from napari_fbspca.pipeline.fitted import Fitted
from napari_fbspca.pipeline.preparation import Preparation
from napari_fbspca.pipeline.settings import Settings
from napari_fbspca.pipeline.survey import survey
from napari_fbspca.pipeline.transforms import transform_for


def fit(stack: Stack, settings: Settings, runner: Runner) -> Fitted:
    with about(stack.name):
        preparation = survey(stack, settings, runner)
        # Steps 1 and 2: the basis, and the operator that expands images in it.
        transform = transform_for(preparation.radius, runner)
        # Steps 3 to 5: coefficients, their mean, and their covariance block by block.
        moments = runner.total("Analysing", partial(_moments, preparation), stack)
        # Steps 6 and 8: eigenvectors, noise and ranks. Step 7 is `Fitted.eigenimage`.
        spectrum = Spectrum.of(moments, runner.mapper("Finding the components"))
    return Fitted(preparation, spectrum, transform, moments.count, stack.pixel_size)


def _moments(preparation: Preparation, stack: Stack, start: int) -> Moments:
    batch = preparation.prepare(stack)
    return Moments.of(preparation.expand(batch, transform_for(preparation.radius)))
