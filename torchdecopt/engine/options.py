"""The options that all optimizers take, beside those of their method."""

from dataclasses import dataclass

from torchdecopt import checks
from torchdecopt.network.compression.codec import Quantize

_STEPWISE = ("overlap", "share_moments", "rescale")


@dataclass(frozen=True)
class RunOptions:
    """See ``DecentralizedOptimizer``. Building it checks them."""

    sync: bool
    nonfinite: str
    codec: Quantize | None
    overlap: bool
    share_moments: bool
    rescale: bool

    def __post_init__(self) -> None:
        checks.choice("nonfinite", self.nonfinite, ("raise", "record"))
        if self.codec is not None and not isinstance(self.codec, Quantize):
            raise TypeError(f"codec must be a Quantize, such as Quantize(4), or None; got {self.codec!r}")
        for name in _STEPWISE:
            checks.choice(name, getattr(self, name), (True, False))

    def refuse_stepwise(self) -> None:
        """Raise if an option is set that only the minibatch engine has."""
        for name in _STEPWISE:
            if getattr(self, name):
                raise ValueError(f"{name} is for the local_steps style; set local_steps, or drop it")

    @property
    def settings(self) -> dict[str, str]:
        """Those that the ranks, and a saved state and its loader, must agree on."""
        return {name: str(getattr(self, name)) for name in ("codec", *_STEPWISE)}
