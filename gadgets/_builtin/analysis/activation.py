"""Activation maps that grow with the scan."""

from collections.abc import Iterable
from typing import Literal

import numpy as np
from pydantic import Field
from scipy.special import stdtrit

from gadgets._builtin.analysis._confounds import MotionRegressors
from gadgets._builtin.analysis._events import parse_contrast, parse_events
from gadgets._builtin.analysis._quantities import is_followed
from gadgets._builtin.analysis._series import Clock, Fits, Source, is_steady
from gadgets._engine.gadget import Gadget, Parameters
from gadgets._engine.messages import Image, Message, Notice, Record
from gadgets._input.errors import InputError
from gadgets.numerics._statistics.design import block_response, drift_terms, event_responses

_CONFOUNDED = (
    "the head moves with the task, so activation cannot be told from motion, and t stays near 0 meanwhile; "
    "activation.motion_regressors=false relies on realignment alone"
)


class Activation(Gadget):
    """Fit a general linear model as the images come, and send t-maps. Off until it is given a design."""

    stage = "volume"

    class Params(Parameters):
        block_s: float | None = Field(None, ge=0.1, le=1e5)
        """A block design: off for this long, then on for as long, and so on."""
        events_file: str | None = None
        """A BIDS events file, with onsets in seconds from the start of the first repetition."""
        contrast: str = Field("", max_length=2000, coerce_numbers_to_str=True)
        """A trial type, or a sum such as `faces - houses`. By default the mean of all, against rest."""
        response: Literal["canonical", "none"] = "canonical"
        """The haemodynamic response that the design is convolved with."""
        quantity: Source = "magnitude"
        """The images to fit. For `r2star` the sign is turned, so that a drop gives a positive t."""
        drift_order: int = Field(2, ge=0, le=6)
        """The degree of the polynomial in time that takes up drift."""
        noise_lags: int = Field(4, ge=0, le=8)
        """The order of the noise's autoregressive model. 0 is ordinary least squares."""
        p: float = Field(0.001, ge=1e-15, le=0.5)
        """The one-sided, uncorrected probability whose t is sent as `Threshold`."""
        slice_timing: bool = True
        """Take the design at each slice's own time, not at the start of its repetition."""
        repetition_s: float | None = Field(None, gt=0, le=1e5)
        """The time from one repetition to the next, for a scan whose time stamps are wrong."""
        motion_regressors: bool = True
        """With `motion.enabled`, let the six motion parameters take up what realignment leaves."""

    params: Params

    def start(self) -> None:
        self.is_confounded = False
        given, name = self.params, self.params.events_file
        self.enabled, self.sent = bool(given.block_s or name), False
        if (given.block_s and name) or (given.contrast and not self.enabled):
            raise InputError("set one of activation.block_s and activation.events_file")
        self.events = events = parse_events(self.read_file(name), name) if name else None
        if events:  # Without a response to spread it, an impulse would fall between the images.
            min_duration_s = given.repetition_s or self.header.tr_s or 1.0
            self.shown_s = np.where(events.durations_s, events.durations_s, min_duration_s)
        self.unsaid = list(events.notices()) if events else []
        weights = parse_contrast(given.contrast, events.conditions if events else ("on",))
        sign = -1 if given.quantity == "r2star" else 1
        self.contrast = np.concatenate([np.zeros(given.drift_order + 1), sign * weights])
        self.clock = Clock(self.header, given.repetition_s, given.slice_timing)
        self.fits, self.motion = Fits(given.noise_lags), MotionRegressors(given.noise_lags)
        self.announced = -1

    def on_image(self, image: Image) -> Iterable[Message]:
        yield image
        if not self.enabled or not is_followed(image, self.params.quantity):
            return
        while self.unsaid:
            yield self.unsaid.pop(0)
        time_s, p = self.clock(image), self.params.p
        if image.repetition > self.announced:
            self.announced = image.repetition
            yield Record(
                "task", {"repetition": image.repetition, "on": bool(self._task(time_s, False).any())}
            )
        row = np.append(drift_terms(time_s, self.params.drift_order), self._task(time_s))
        moves = self.motion.columns(image) if self.params.motion_regressors else np.empty(0)
        if is_steady(image, self.header):
            self.fits.add(image, np.append(row, moves))
            if len(moves):
                self.motion.add(image, row)
                if self.motion.drowns(image, row, self.contrast):
                    yield Notice(_CONFOUNDED, "warning")
        model = self.fits.of(image)
        found = model.t_map(np.append(self.contrast, 0 * moves)) if model else None
        # Early in a scan, a creeping head may match the task by chance, so this is told only if it lasts.
        zeros = None if found else self.motion.confounded(image, self.contrast)
        self.is_confounded = zeros is not None
        if found := found or zeros:
            self.sent, freedom = True, found.degrees_of_freedom
            threshold = round(-float(stdtrit(freedom, p)), 4)
            yield self.fits.image(
                image, found.t, "activation", Threshold=threshold, PValue=p, DegreesOfFreedom=freedom
            )

    def finish(self) -> Iterable[Message]:
        if self.is_confounded:
            yield Notice(_CONFOUNDED, "warning")
        if self.enabled and not self.sent:
            yield Notice(
                f"no activation map: too few {self.params.quantity} images came, or the design did not "
                "vary during them; check activation.quantity, and that its times are in seconds",
                "warning",
            )

    def _task(self, time_s: float, convolved: bool = True) -> np.ndarray:
        """The design's columns for the trial types."""
        given, events, delayed = self.params, self.events, convolved and self.params.response != "none"
        if events is None:
            return np.array([block_response(time_s, given.block_s or 0, delayed)])
        durations_s = events.durations_s if delayed else self.shown_s
        responses = events.heights * event_responses(time_s, events.onsets_s, durations_s, delayed)
        return np.bincount(events.kinds, responses)
