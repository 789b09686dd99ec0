"""Coil compression."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from pydantic import Field

from gadgets._engine.gadget import Gadget, Parameters
from gadgets._engine.messages import Frame, Message, Notice
from gadgets.numerics._coils.compress import compress_coils, principal_coils


class Compress(Gadget):
    """Replace many coils by their strongest combinations. The solver's cost falls in proportion."""

    class Params(Parameters):
        energy: float = Field(1.0, gt=0, le=1)
        """The share of the coils' energy to keep. 1 keeps every coil."""
        coils: int | None = Field(None, ge=1)
        """How many to keep, in place of `energy`."""
        max_coils: int | None = Field(None, ge=1)
        """The most that an `energy` below 1 keeps."""

    params: Params

    def start(self) -> None:
        self.mixing: np.ndarray | None = None

    def on_frame(self, frame: Frame) -> Iterable[Message]:
        given, maps = self.params, frame.maps
        if maps is None or maps.sensitivities is None or (given.energy == 1 and not given.coils):
            yield frame
            return
        if self.mixing is None:
            rows, energy = principal_coils(maps.sensitivities)
            wanted = int(np.searchsorted(energy, given.energy)) + 1
            self.mixing = rows[: given.coils or min(wanted, given.max_coils or wanted)]
            if len(self.mixing) < len(rows):
                yield Notice(f"to save time, the {len(rows)} coils are compressed to {self._aim(len(rows))}")
        data, maps = compress_coils(self.mixing, frame.data, maps)
        yield replace(frame, data=data, maps=maps)

    def _aim(self, coils: int) -> str:
        """The same words in every lane, whatever number it keeps, so that the user is told once."""
        given = self.params
        if given.coils:
            return str(given.coils)
        most = f", and at most {given.max_coils}" if (given.max_coils or coils) < coils else ""
        return f"as many as hold {100 * given.energy:g}% of their energy{most} (compress.energy=1 keeps all)"
