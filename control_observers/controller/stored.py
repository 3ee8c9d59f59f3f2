"""The stored form of a controller, in which the only objects are the observer and a function K."""

from typing import Any

import numpy as np

from ..model.encoding import restored_fields, stored_fields
from ..model.operating_point import OperatingPoint
from ..model.signals import Angles
from ..observer.parts import model_of
from .compensator import Compensator
from .law import Law
from .saturation.anti_windup import AntiWindup
from .saturation.limits import Limits, NormLimits, RateLimits
from .servo import Servo
from .timing.predictor import Predictor

# The stored keys of each part, and the field that each holds.
LAW_KEYS = {
    "K": "K",
    "Ki": "Ki",
    "Kf": "Kf",
    "Kw": "Kw",
    "actuators": "actuators",
    "integrated": "integrated",
    "references": "references",
    "tracked": "tracked",
    "function": "function",
    "cancelling": "disturbance_target",
    "reference_target": "reference_target",
    "load_target": "load_target",
    "function_takes_w": "function_takes_w",
}
COMPENSATOR_KEYS = {key: key for key in ("sensors", "A_minus_I", "B", "C", "D", "at_rest")}
PREDICTOR_KEYS = {
    key: key
    for key in (
        *("delay", "whole", "kept", "A_minus_I", "B", "Bw", "C", "B_late"),
        *("from_estimate", "from_acting", "from_w", "from_correction", "from_pending"),
    )
}
NORMS_KEYS = {"members": "members", "radii": "radii"}
POINT_KEYS = {"xhat": "x", "u": "u", "y": "y", "given": "given", "all_inputs": "all_inputs"}
LIMITS_KEYS = {"low": "low", "high": "high"}
RATES_KEYS = {"fall": "fall", "rise": "rise", "horizon": "horizon", "lagged": "lagged"}
ANTI_WINDUP_KEYS = {
    "clamps": "clamps",
    "Ki": "Ki",
    "rate": "rate",
    "inverses": "inverses",
    "weights": "weights",
    "largest_error": "largest_error",
    "members": "members",
}
#: Format 2 had only back-calculation, kept with the limits, and with its rate in the inverses.
#: In discrete time that rate was 1.
FORMAT_2_ANTI_WINDUP_KEYS = {"pulls": "inverses", "weights": "weights"}


def to_record(servo: Servo) -> dict[str, Any]:
    """Return the stored form."""

    def fields(part: Any, keys: dict[str, str]) -> dict[str, Any] | None:
        return None if part is None else stored_fields(part, keys)

    return {
        "observer": servo.observer,
        "law": fields(servo.law, LAW_KEYS),
        "compensator": fields(servo.law.compensator, COMPENSATOR_KEYS),
        "predictor": fields(servo.law.predictor, PREDICTOR_KEYS),
        "origin": fields(servo.point, POINT_KEYS),
        "other_values": dict(servo.point.others),
        "limits": fields(servo.limits, LIMITS_KEYS),
        "rate_limits": fields(servo.limits and servo.limits.rates, RATES_KEYS),
        "norm_limits": fields(servo.limits and servo.limits.norms, NORMS_KEYS),
        "anti_windup": fields(servo.anti_windup, ANTI_WINDUP_KEYS),
        "angles": servo.angles.as_lists(),
    }


def from_record(record: dict[str, Any]) -> Servo:
    """Undo `to_record`, for any format."""
    observer = record["observer"]
    gains = restored_fields(record["law"], LAW_KEYS)
    model = model_of(observer)
    m = len(gains["actuators"])
    gains.setdefault("Kw", np.zeros((m, len(model.inputs) - m)))
    if record.get("compensator"):
        gains["compensator"] = Compensator(
            **restored_fields(record["compensator"], COMPENSATOR_KEYS)
        )
    if record.get("predictor"):
        gains["predictor"] = Predictor(**restored_fields(record["predictor"], PREDICTOR_KEYS))
    law = Law(discrete=bool(model.dt), **gains)
    others = dict(record.get("other_values", {}))
    point = OperatingPoint(**restored_fields(record["origin"], POINT_KEYS), others=others)

    rates = norms = limits = anti_windup = None
    if record.get("rate_limits"):
        fields = restored_fields(record["rate_limits"], RATES_KEYS)
        rates = RateLimits(**fields | {"lagged": fields["lagged"] > 0})
    if record.get("norm_limits"):
        norms = NormLimits(**restored_fields(record["norm_limits"], NORMS_KEYS))
    if record["limits"]:
        limits = Limits(**restored_fields(record["limits"], LIMITS_KEYS), rates=rates, norms=norms)
    if record.get("anti_windup"):
        anti_windup = AntiWindup(**restored_fields(record["anti_windup"], ANTI_WINDUP_KEYS))
    elif "anti_windup" not in record and limits and law.integrated:
        fields = restored_fields(record["limits"], FORMAT_2_ANTI_WINDUP_KEYS)
        anti_windup = AntiWindup(clamps=False, Ki=law.Ki, rate=1.0, **fields)
    return Servo(observer, law, point, limits, anti_windup, Angles.stored(record.get("angles")))
