"""The user's own axes. The reader has run their functions, and each block holds the results."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._common.tensors import indices
from .._data.scaler import Points, Scaler, scales
from .._data.schema import Schema
from .._data.split import HeldOut
from .._data.tables import LARGEST
from .._report import Finding
from .describe import describe_present
from .family import VALUE, Axis, AxisFamily, AxisValues, Explanation
from .units import Quantity, Units, percent

_FAR = 20.37  # NaN is put this many spreads above the real values. It is not round, so that no true value equals it.
_OFFSET_SPREADS = 100  # Values this many spreads from zero are centred, or float32 would lose their differences.

EXTRA = VALUE._replace(aspect="custom")


@dataclass
class ExtraAxes(AxisFamily):
    """Gives each user function an axis in its own units.

    A function must be finite on every real sample. On a generated sample it may be NaN, as a heart rate is on noise.
    """

    stored_name = "extra_axes"
    names: list[str]
    columns: Tensor  # The column of each function in `Block.extra`.
    units: list[float]  # The robust standard deviation of each function.
    offsets: Tensor  # (axes, 1): subtracted from each function's values. It is usually zero.
    stand_ins: Tensor  # (axes, 1): the value that replaces NaN or infinity.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[AxisFamily]:
        names = list(held_out.reader.access.extra_axes)
        if not names:
            return []
        assert held_out.rows.extra is not None
        columns = columns_of(names)
        values = held_out.rows.extra.cpu()[:, columns].clamp(-LARGEST, LARGEST)
        centre, spread = map(torch.cat, zip(*(scales(column[None]) for column in values.T), strict=True))
        # A smaller spread is only the rounding error of a constant.
        spread = torch.where(spread > 1e-12 * centre.abs(), spread, centre.abs())
        offsets = torch.where(centre.abs() > _OFFSET_SPREADS * spread, centre, 0)
        stand_ins = (values.amax(0) - offsets + _FAR * spread).float().double()
        return [cls(names, columns, spread.tolist(), offsets[:, None], stand_ins[:, None])]

    @property
    def axes(self) -> list[Axis]:
        return [
            Axis(name, EXTRA._replace(topic=f"extra axis {name}"), repr(name), (name,), given=True, unit=unit)
            for name, unit in zip(self.names, self.units, strict=True)
        ]

    def project(self, points: Points) -> Tensor:
        assert points.block.extra is not None
        values = points.block.extra.T[self.columns]
        return torch.where(values.isfinite(), values.clamp(-LARGEST, LARGEST) - self.offsets, self.stand_ins)

    def explain(self, values: AxisValues) -> dict[int, Explanation]:
        found = {}
        for i in values.wanted:
            axis, real, generated = self.axes[i], values.real[i], values.generated[i].cpu()
            _, units, is_blank = self.quantity(i, values.generated, values.scaler, values.schema)
            assert is_blank is not None
            defined = generated[~is_blank.cpu()]
            undefined = Explanation(undefined_in(axis.name, 1 - len(defined) / len(generated)))
            found[i] = describe_present(axis, real, defined, units, len(real), len(generated)) or undefined
        return found

    def quantity(self, place: int, values: Tensor, scaler: Scaler, schema: Schema) -> Quantity:
        units = Units(float(self.offsets[place]), self.units[place], is_scaled=False)
        return Quantity(self.names[place], units, values[place] == float(self.stand_ins[place]))


def undefined_in(name: str, share: float) -> Finding:
    message = f"{name!r} is NaN or infinite for {percent(share)} of the samples, and for no real one."
    return Finding("outliers", (name,), message, share)


def columns_of(names: list[str]) -> Tensor:
    """A block has the functions in alphabetical order, so that it does not matter in which order a user lists them."""
    return indices([sorted(names).index(name) for name in names])
