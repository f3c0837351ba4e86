"""Running a filter live: sample by sample from Python, or as plain C on a vehicle.

Both take a state and named steps. Each step is the body of a scan, step(state, x) -> (state, y),
and comes with an example of its x.
"""

from kfjax.deploy.live import online
from kfjax.deploy.source import to_c

__all__ = ["online", "to_c"]
