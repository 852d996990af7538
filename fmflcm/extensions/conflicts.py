"""The options of the additions that do not go together."""

from fmflcm.options import Conflict

_ADAPTIVE = "AdaptiveFMFLCM (--method adaptive)"


CONFLICTS: list[Conflict] = [
    (
        "fit",
        lambda o: o.spatial and o.switching,
        "switching=True (--switching) cannot be used with spatial=... (--spatial), since a path "
        "would depend on all the neighbours' paths. Fit the two in turn.",
    ),
    (
        "fit",
        lambda o: not o.adaptive and "errors" in o.spatial,
        f"Spatial errors need {_ADAPTIVE}.",
    ),
    (
        "fit",
        lambda o: not o.adaptive and not isinstance(o.shared, bool),
        f"shared must be True or False here, not {{o.shared!r}}. Only {_ADAPTIVE} can share some "
        "covariates and not others.",
    ),
    (
        "fit",
        lambda o: not o.adaptive and o.switching and (o.shared or o.penalty != "fgs-net"),
        "switching=True (--switching) ties the clusters' curves together, so it needs the penalty "
        f"'fgs-net', and has no null model to fit or compare. {_ADAPTIVE} has one.",
    ),
    (
        "bootstrap",
        lambda o: o.switching or "errors" in o.spatial,
        "The bootstrap (--bootstrap) cannot be used with switching or with spatial errors. The "
        f"bands that {_ADAPTIVE} gives in its coefficients allow for both.",
    ),
    (
        "calibrate",
        lambda o: not o.adaptive or o.switching,
        f"The calibrated test (--calibrate) needs a fit of {_ADAPTIVE} whose subjects do not "
        "switch clusters (--switching).",
    ),
]
