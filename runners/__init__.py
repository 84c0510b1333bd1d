"""Build and execute: onnxruntime, the host and emulators."""

from capsc.runners.device import Device, Profile
from capsc.runners.machine import Cost, Footprint, RunError
from capsc.runners.manifest import Manifest
from capsc.runners.platforms import linked_size, load
from capsc.runners.pool import Pool

__all__ = [
    "Cost",
    "Device",
    "Footprint",
    "Manifest",
    "Pool",
    "Profile",
    "RunError",
    "linked_size",
    "load",
]
