"""What a model may have besides its coefficients: events, times, inputs and another form."""

CROSSINGS = ("bridged crossing", "plain crossing")
EVENTS = (*CROSSINGS, "steady Poisson", "thinned Poisson", "resampling")
UNEVEN = ("stretched times", "times on the path")
SERIES = ("linear series", "held series")
DELAYS = ("delay", "delayed diffusion")
FORMS = ("Stratonovich", "kinetic")
FEATURES = (*EVENTS, *UNEVEN, *SERIES, *DELAYS, *FORMS, "off-grid saves", "stop", "shared")

# The features that do not compile, each with the name by which compile=True must refuse it.
EAGER_ONLY = (
    dict.fromkeys(EVENTS, "WithEvents")
    | dict.fromkeys(UNEVEN, "times=")
    | dict.fromkeys(DELAYS, "delay=")
    | {"shared": "shared="}
)

# The features of the first models that have any, and what else their recipes must have.
FIRST = [
    (
        ("bridged crossing",),
        lambda r: r.fine_steps == 3 and r.common_diffusion and r.replicas > (1,),
    ),
    (("bridged crossing", "plain crossing", "shared"), lambda r: r.dial and r.constants),
    (("bridged crossing", "thinned Poisson", "times on the path"), lambda r: r.domain == "box"),
    (("steady Poisson", "off-grid saves"), lambda r: r.fine_steps == 3 and r.single),
    (("resampling", "thinned Poisson", "delay"), lambda r: r.replicas and r.constants),
    (("bridged crossing", "resampling", "stop", "off-grid saves"), lambda r: r.observable),
    (("delayed diffusion", "stretched times", "held series"), lambda r: r.domain == "circle"),
    (("delay", "shared", "stop"), lambda r: "Milstein" in r.scheme and r.single),
    (("kinetic", "delay", "shared", "stretched times"), lambda r: r.scheme == "BAOAB"),
    (("Stratonovich", "plain crossing"), lambda r: r.common_diffusion and r.common_columns == 1),
    (("Stratonovich", "held series"), lambda r: r.scheme == "Euler" and not r.replicas),
    (("kinetic", "linear series", "stop", "off-grid saves"), lambda r: r.scheme == "BAOAB"),
]


def draw(chance):
    """Half of the later models have features. Some of those have only ones that compile."""
    if chance.random() < 0.5:
        return ()
    groups = [SERIES, FORMS, ["off-grid saves"], ["stop"]]
    if chance.random() < 0.8:
        groups += [UNEVEN, DELAYS, ["shared"], *([name] for name in EVENTS)]
    chosen = [chance.choice(group) for group in groups if chance.random() < 0.35]
    if set(chosen) & set(FORMS):  # These forms take a delay only in the drift.
        chosen = ["delay" if name in DELAYS else name for name in chosen]
    return tuple(chosen)
