"""Ready-made systems, each with its parameters and a first run.

Every model is a function of parameter overrides that returns an `Example`. None of them declares a
resting or sliding mode.
"""

from ._billiard_ball import billiard_ball
from ._bouncing_ball import bouncing_ball
from ._buck_converter import buck_converter
from ._compass_gait import compass_gait
from ._die import die
from ._double_pendulum import double_pendulum
from ._example import Example
from ._friction_block import friction_block
from ._hopper import hopper
from ._kneed_walker import kneed_walker
from ._relay import relay
from ._rimless_wheel import rimless_wheel
from ._runner import runner
from ._sampled_control import sampled_control
from ._spiking_network import spiking_network
from ._three_masses import three_masses
from ._tumbling_box import tumbling_box
from ._two_discs import two_discs

__all__ = [
    "Example",
    "billiard_ball",
    "bouncing_ball",
    "buck_converter",
    "compass_gait",
    "die",
    "double_pendulum",
    "friction_block",
    "hopper",
    "kneed_walker",
    "relay",
    "rimless_wheel",
    "runner",
    "sampled_control",
    "spiking_network",
    "three_masses",
    "tumbling_box",
    "two_discs",
]
