from . import bounds, io, objectives, patterns, plot, sizing, studies, training, wiring
from ._runtime.tracing import pure
from .errors import InputError
from .fitting.loop import Fit, fit
from .methods.alternating import Alternating
from .methods.choice import choose_paths
from .methods.closed_forms import DPP, Centered, ClosedForm, PhaseOnly
from .methods.codebook import Codebook
from .methods.design import design
from .methods.fully_digital import FullyDigital
from .methods.jpta import JPTA
from .methods.lag_search.method import LagSearch
from .methods.method import Designs, Method
from .methods.phase_shifters import OMP, AltMin, SohrabiYu
from .methods.two_stage import TwoStage
from .metrics.bands import user_gains
from .metrics.gain import array_gain, array_response, beam_pattern
from .metrics.matrices import (
    analog_matrix,
    channel_matrix,
    combiner_matrix,
    delay_matrix,
    ideal_matrix,
    phase_matrix,
)
from .metrics.multiuser import multiuser_precoder, sum_rate, user_rates
from .metrics.power import energy_efficiency, power_draw
from .metrics.rate import achievable_rate, digital_precoder, digital_rate
from .metrics.signals import steering, weights
from .model.antennas.arrays import CustomArray, LinearArray, PlanarArray
from .model.antennas.coupling import Coupling
from .model.channels.channel import Channel, MultiUser
from .model.channels.matrix_channel import MatrixChannel
from .model.channels.propagation import AbsorptionTable, itu_absorption, path_spectrum
from .model.channels.random_links import clustered_channel, near_field_users, random_channel
from .model.channels.sub_connected import SubConnected
from .model.hardware.device import Device
from .model.hardware.losses import Losses
from .model.hardware.settings import codes, device_delays, perturb
from .model.precoder import Precoder, Weights, matched
from .model.system import System
from .model.targets.across_band import PerSubcarrier, split_beam, swept_beam
from .model.targets.base import WithData
from .model.targets.given_steering import Steering
from .model.targets.places import Direction, Point
from .model.targets.sub_bands import SubBands
from .model.targets.wavefront import ideal_delays
from .optimize.maximize import Maximum, maximize
from .refine.band_order import order_bands
from .refine.both_ends import design_both_ends
from .refine.method import Refine
from .refine.search import Refinement

__version__: str
__all__ = [
    "DPP",
    "JPTA",
    "OMP",
    "AbsorptionTable",
    "AltMin",
    "Alternating",
    "Centered",
    "Channel",
    "ClosedForm",
    "Codebook",
    "Coupling",
    "CustomArray",
    "Designs",
    "Device",
    "Direction",
    "Fit",
    "FullyDigital",
    "InputError",
    "LagSearch",
    "LinearArray",
    "Losses",
    "MatrixChannel",
    "Maximum",
    "Method",
    "MultiUser",
    "PerSubcarrier",
    "PhaseOnly",
    "PlanarArray",
    "Point",
    "Precoder",
    "Refine",
    "Refinement",
    "SohrabiYu",
    "Steering",
    "SubBands",
    "SubConnected",
    "System",
    "TwoStage",
    "Weights",
    "WithData",
    "achievable_rate",
    "analog_matrix",
    "array_gain",
    "array_response",
    "beam_pattern",
    "bounds",
    "channel_matrix",
    "choose_paths",
    "clustered_channel",
    "codes",
    "combiner_matrix",
    "delay_matrix",
    "design",
    "design_both_ends",
    "device_delays",
    "digital_precoder",
    "digital_rate",
    "energy_efficiency",
    "fit",
    "ideal_delays",
    "ideal_matrix",
    "io",
    "itu_absorption",
    "matched",
    "maximize",
    "multiuser_precoder",
    "near_field_users",
    "objectives",
    "order_bands",
    "path_spectrum",
    "patterns",
    "perturb",
    "phase_matrix",
    "plot",
    "power_draw",
    "pure",
    "random_channel",
    "sizing",
    "split_beam",
    "steering",
    "studies",
    "sum_rate",
    "swept_beam",
    "training",
    "user_gains",
    "user_rates",
    "weights",
    "wiring",
]
