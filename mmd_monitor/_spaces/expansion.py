"""A few hundred functions of a row, among which a linear method can find a dependence that is not linear."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d

from .._common.geometry import k_means, principal_components
from .._common.storage import Stored

_COMPONENTS, _ROWS_EACH = 64, 20  # So many components and centres at most, and one for so many rows.
_CURVED, _CENTRES = 6, 32  # The leading components get products and local bumps, which follow a curve of a few turns.
_BANDS = 16  # Of the spectrum, which sees a pitch or a grain whatever its phase.


@dataclass
class Expansion(Stored):
    mean: Tensor
    basis: Tensor  # To components with a spread of one.
    singled: Tensor  # Values that count alone too, since one among thousands moves no component.
    centres: Tensor
    unit: float  # The squared reach of a bump.

    @classmethod
    def fit(cls, rows: Tensor, generator: torch.Generator) -> Expansion:
        mean, most = rows.mean(0, dtype=torch.float64), max(len(rows) // _ROWS_EACH, 2)
        basis = principal_components([rows], mean, min(_COMPONENTS, len(mean), most), generator)
        spread = ((rows - mean) @ basis).std(0)
        basis = basis / spread.clamp(min=1e-3 * float(spread.max()) or 1.0)
        leading = ((rows - mean) @ basis)[:4000, :_CURVED]
        centres = k_means(leading, min(_CENTRES, most))
        unit = 2 * float(torch.cdist(leading, centres).amin(1).square().mean()) or 1.0
        singled = torch.arange(len(mean) if len(mean) <= _COMPONENTS else 0, device=rows.device)
        return cls(mean, basis, singled, centres, unit)

    def straight(self, rows: Tensor) -> Tensor:
        """The first of its functions, which are linear."""
        centred = rows - self.mean
        return torch.cat([centred @ self.basis, centred[:, self.singled]], 1)

    def __call__(self, rows: Tensor) -> Tensor:
        straight = self.straight(rows)
        leading = straight[:, : self.centres.shape[1]]
        first, second = torch.triu_indices(leading.shape[1], leading.shape[1], 1, device=rows.device)
        distances = leading.square().sum(1, keepdim=True) - 2 * leading @ self.centres.T + self.centres.square().sum(1)
        parts = [straight, leading.abs(), straight[:, self.basis.shape[1] :].abs(), (-distances / self.unit).softmax(1)]
        parts += [leading[:, first] * leading[:, second], straight.square().mean(1, keepdim=True).add_(1e-3).log_()]
        if rows.shape[1] >= 2 * _BANDS:
            power = adaptive_avg_pool1d(torch.fft.rfft(rows - self.mean).abs().square_(), _BANDS)
            parts.append(power.add_(1e-6 * power.mean(1, keepdim=True) + 1e-30).log_())
        return torch.cat(parts, 1)
