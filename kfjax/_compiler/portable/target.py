"""What a program is compiled for."""

from typing import NamedTuple


class Target(NamedTuple):
    """By default: portable code for one device.

    Attributes:
        cpu: The code runs on this process's CPU back end, and may use its tricks.
        partitioned: XLA will shard the code, so the batch axes must stay as they are.
        differentiable: JAX will differentiate the code, so custom derivative rules must survive.
    """

    cpu: bool = False
    partitioned: bool = False
    differentiable: bool = False
