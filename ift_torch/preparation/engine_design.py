"""From a sample's sampling design to the engine's."""

from ift_torch.data.sample import Sample
from ift_torch.engine.counting.persons import Design


def design_of(sample: Sample) -> Design:
    """The sampling design, as the engine takes it."""
    replicates = sample.replicates
    if replicates is None:
        return Design(sample.clusters, sample.weights)
    return Design(sample.clusters, sample.weights, replicates.weights, replicates.factor)
