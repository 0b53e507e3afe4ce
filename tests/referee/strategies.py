"""The studies that Hypothesis draws. A feature is one function here, with a line in `FEATURES`."""

import math
from itertools import pairwise

from hypothesis import strategies as st
from referee.draft import END, TO_MEASURE, Draft, rounded

COMMANDS = ["simulate"] * 11 + ["fit"] * 4 + ["design"] * 3 + ["predict"] * 2 + ["track"] * 2
KINDS = {
    "simulate": ["ode"] * 13 + ["discrete", "regression", "sde"],
    "fit": ["ode"] * 11 + ["discrete", "regression", "sde", "sde"],
    "design": ["ode"] * 12 + ["discrete", "regression"],
    "predict": ["ode"] * 12 + ["discrete", "regression"],
    "track": ["ode"] * 7 + ["discrete"],
}
LINEAR = ["decay", "chain", "oscillator"]
NONLINEAR = ["saturable", "second order", "logistic", "predation"]


# The frame


def odd_units(draft):
    draft.time_unit = draft.pick(1, 0.1, 0.3, 7, 1e-3, 3600, 1e-6, 1e6)
    draft.size = draft.pick(1, 50, 1e-3, 1e3, 1e-6, 1e6)


def shifted_clock(draft):
    draft.origin = draft.pick(2, -3, 100)
    # Rows that begin a little after zero are refused unless the study says where it starts.
    draft.study["start"] = draft.pick(draft.at(0), "first")


def rows(draft):
    count = draft.pick(2, 2, 3) if draft.feature("several experiments", 0.22) else 1
    for _ in range(count):
        inner = [half / 2 for half in range(1, 2 * END) if not draft.chance(0.2 * count - 0.1)]
        draft.tables.append([{"t": time} for time in [0, *inner, END]])


def equations(draft):
    """The rates of a state x, and perhaps of a state w, and their initial values."""
    size = draft.constant("size", draft.size)
    if draft.kind == "regression":
        height, k = draft.parameter("a", draft.amount(2)), draft.parameter("k", draft.rate(0.5))
        draft.terms["x"] = [f"{height}*exp(-{k}*(t - {draft.constant('t0', draft.at(0))}))"]
        return
    extreme = ["stiff"] if draft.kind == "ode" else []
    extreme += ["slow decay"] if draft.command == "simulate" else []
    model = draft.variant(*LINEAR, *([] if draft.kind == "sde" else LINEAR + NONLINEAR + extreme))
    k = draft.parameter("k", draft.rate(draft.pick(0.5, 0.3, 0.8)))
    slow = draft.constant("slow", draft.rate(0.25))
    rates = {
        "decay": [f"-{k}*x"],
        "slow decay": [f"-{k}*x/1000"],
        "chain": [f"-{k}*x", f"{k}*x - k2*w"],
        "oscillator": [f"{k}*({size} - x) + k2*({size} - w)", f"k2*(x - w/2) - {slow}*w"],
        "saturable": [f"-{k}*{size}*x/({size} + x) - {slow}*x"],
        "second order": [f"-{k}*x^2/{size} - {slow}*x"],
        "logistic": [f"{k}*x*(1 - x/(0.8*{size}))"],
        "predation": [f"{k}*x*(1 - w/{size}) - {slow}*x^2/{size}", f"k2*w*(x/{size} - 1)"],
        "stiff": [f"-{k}*x - 500*k2*(x - w)", f"500*k2*(x - w) - {slow}*w"],
    }[model]
    if len(rates) == 2:
        draft.parameter("k2", draft.rate(draft.pick(0.6, 1.1)))
    if model == "stiff":
        draft.solver["method"] = "LSODA"
    draft.terms = {state: [rate] for state, rate in zip("xw", rates, strict=False)}
    draft.study["initial"] = dict(zip(draft.terms, map(draft.amount, (2, 0.5)), strict=False))
    if draft.kind == "discrete" or (draft.kind == "sde" and draft.feature("discrete sde", 0.25)):
        draft.study["discrete"] = True


def process_noise(draft):
    per_time = 1 if draft.study.get("discrete") else draft.time_unit**-0.5
    diffusion = draft.parameter("g", draft.amount(0.15 * per_time), math.inf)
    noisy = draft.pick(["x"], list(draft.terms))
    draft.study |= {"diffusion": dict.fromkeys(noisy, diffusion), "estimator": "marginal"}


def stated_start(draft):
    draft.study["start"] = draft.at(0)
    if draft.command != "track" and draft.feature("start before the rows", 0.6):
        for table in draft.tables:
            del table[0]


def shared_times(draft):
    for table in draft.tables:
        for _ in range(2):
            draft.insert(table, {"t": draft.pick(*table)["t"]})


# What drives the model


def drive(draft, name, shape, strength=0.6):
    """Add a signal, of a size near 1, to the rate of x."""
    unit = draft.amount if draft.kind == "regression" else draft.flux
    draft.terms["x"].append(f"{draft.parameter(name, unit(strength))}*{shape}")
    draft.autonomous = False


def supply(draft):
    draft.terms["x"].append(draft.parameter("supply", draft.flux(0.4)))


def smooth_forcing(draft):
    drive(draft, "wave", f"(1 + {draft.pick('sin', 'cos')}({draft.rate(2)}*t))/2")


def switch_in_time(draft):
    on, width = draft.moment("t_on"), draft.constant("width", draft.span(draft.pick(1, 1.5, 0.6)))
    shapes = {
        "step": f"step(t - {on})",
        "step down": f"step({on} - t)",
        "sign": f"(1 + sign(t - {on}))/2",
        "where": f"where(t - {on}, 1, 0.2)",
        "window": f"step(t - {on})*step({on} + {width} - t)",
        "comparison": f"(t >= {on})",
        "negation": f"where(not t < {on}, 1, 0.2)",
        "conjunction": f"(t >= {on} and t <= {on} + {width})",
        "disjunction": f"where(t < {on} or t > {on} + {width}, 0.2, 1)",
        "ramp": f"min(max((t - {on})/{width}, 0), 1)",
        "abs": f"min(abs(t - {on})/{width}, 1)",
    }
    if draft.kind == "regression" or draft.study.get("discrete"):
        # These see a switch only at the rows, where rounding would decide the window's end.
        del shapes["window"], shapes["conjunction"], shapes["disjunction"]
    draft.section("definitions")["switch"] = shapes[draft.variant(*shapes)]
    drive(draft, "level", "switch")
    draft.breaks += [on, f"{on} + {width}", f"{on} - {width}"]


def narrow_pulse(draft):
    share = draft.pick(0.02, 0.004, 0.001)
    centre, width = draft.moment("t_pulse"), draft.constant("brief", draft.span(share))
    shapes = {
        "square pulse": f"(step(t - {centre}) - step(t - {centre} - {width}))",
        "triangular pulse": f"max(0, 1 - abs(t - {centre})/{width})",
        "gaussian pulse": f"exp(-((t - {centre})/{width})^2)",
    }
    drive(draft, "height", shapes[draft.variant(*shapes)], 0.5 / share)
    draft.breaks += [f"{centre} + {widths}*{width}" for widths in (-6, -1, 0, 1, 6)]


def crossings(table, level):
    """The times at which straight lines through the input's values pass a level."""
    points = [(row["t"], row["u"] - level) for row in table if "u" in row]
    return [s + (t - s) * a / (a - b) for (s, a), (t, b) in pairwise(points) if a * b < 0]


def an_input(draft):
    hold = draft.variant("linear", "previous", *([] if draft.study.get("discrete") else ["next"]))
    draft.section("inputs")["u"] = {"hold": hold}
    gaps = draft.feature("empty input cells", 0.3)
    for table in draft.tables:
        times = [row["t"] for row in table]
        for index, row in enumerate(table):
            # The manual does not say which side of a jump the start is on.
            first = index > 0 and row["t"] == times[0]
            if not (gaps and times.count(row["t"]) == 1 and index % 3 == 2):
                row["u"] = table[0]["u"] if first else draft.pick(0, 1, 0.3, 1.6)
    signal, delay = "u", 0
    if draft.feature("delayed input", 0.3 if draft.kind == "ode" else 0.03):
        delay = draft.delay("delay")
        signal = f"u(t - {delay})"
    times = {row["t"] for table in draft.tables for row in table}
    if draft.feature("switch on an input", 0.15):
        signal = draft.pick(f"step({signal} - 0.55)", f"({signal} > 0.55)", f"max({signal}, 0.55)")
        times |= {time for table in draft.tables for time in crossings(table, 0.55)}
    draft.breaks += [f"{draft.at(time)} + {delay}" for time in sorted(times)]
    drive(draft, "gain", signal)


def look_up_table(draft):
    interpolation = draft.pick("linear", "spline", "previous")
    of_time = interpolation == "previous" or draft.kind == "sde" or draft.chance(0.5)
    of_time = of_time or draft.kind == "regression"
    draft.feature(f"{interpolation} table of {'t' if of_time else 'a state'}")
    knots = map(draft.at, (0.5, 2, 2.8, 5)) if of_time else map(draft.amount, (0, 0.7, 1.3, 4))
    heights = [0, draft.parameter("knot", 0.8), 0.5, 1]
    table = {"x": list(knots), "y": heights, "interpolation": interpolation}
    draft.section("tables")["curve"] = table
    if of_time:
        drive(draft, "weight", "curve(t)")
        draft.breaks += table["x"]
    else:
        draft.terms["x"].append(f"{draft.flux(-0.3)}*curve(x)")


def kink_in_a_state(draft):
    level = draft.amount(1.2)
    draft.terms["x"].append(draft.pick(f"-slow*max(x - {level}, 0)", f"-slow*min(x, {level})"))


def algebraic_equation(draft):
    """A share of x is bound, and only the rest is lost."""
    if draft.variant("dimer", "receptor") == "dimer":
        binding = draft.parameter("binding", rounded(0.8 / draft.size))
        equation, root = f"free + {binding}*free^2 - x", f"2*x/(1 + sqrt(1 + 4*{binding}*x))"
    else:
        affinity = draft.parameter("Kd", draft.amount(0.1))
        equation = f"free + 1.5*size*free/({affinity} + free) - x"
        spare = f"(x - 1.5*size - {affinity})"
        root = f"({spare} + sqrt({spare}^2 + 4*{affinity}*x))/2"
    draft.study["algebraic"], draft.roots["free"] = {"free": equation}, root
    if draft.chance(0.5):
        draft.study["initial"]["free"] = {"guess": draft.amount(1)}
    draft.terms["x"].append("-slow*free")


def watcher(draft):
    """A further state, with an output of its own, that is easy to step over or to lose."""
    level, width, fast = draft.amount(draft.pick(1.2, 1.7)), draft.amount(0.05), draft.flux(10)
    variant = draft.variant(
        "window on a state",
        "peak in a table of a state",
        "window after an event",
        "periodic trigger",
        "deep trough",
    )
    rate, start, event = "0", draft.amount(1), None
    if variant == "window on a state":
        rate = f"{fast}*step(x - {level})*step({level} + {width} - x)"
    elif variant == "peak in a table of a state":
        knots = [rounded(level + widths * width) for widths in (-0.5, 0, 0.5)]
        draft.section("tables")["peak"] = {"x": knots, "y": [0, 1, 0]}
        rate = f"{fast}*peak(x)"
    elif variant == "window after an event":
        draft.terms["mark"], draft.study["initial"]["mark"] = ["0"], draft.at(-10)
        event = {"at": draft.at(1), "set": {"mark": "t"}}
        rate = f"{fast}*step(t - mark - {draft.span(1.2)})*step(mark + {draft.span(1.22)} - t)"
        draft.breaks += [draft.at(2.2), draft.at(2.22)]
    elif variant == "periodic trigger":
        phase = f"{draft.rate(6)}*(t - {draft.constant('t0', draft.at(0))})"
        event = {"when": f"sin({phase}) > 0.995", "add": {"watcher": "size"}}
    else:
        middle = draft.constant("middle", draft.at(END / 2))
        rate = f"{rounded(draft.rate(7) / draft.time_unit)}*(t - {middle})*watcher"
        draft.solver["depth"] = 1e-14
    if variant not in ("window after an event", "deep trough"):
        draft.solver["steps"] = 300
    if event:
        draft.study["events"] = [*draft.study.get("events", []), event]
    draft.terms["watcher"], draft.study["initial"]["watcher"] = [rate], start
    draft.study["outputs"]["seen"] = {"value": "watcher", "sigma": draft.amount(0.1)}
    draft.autonomous = False


# Jumps


def change(draft, name):
    """What an event does."""
    amount, other = draft.parameter(name, draft.amount(0.9)), list(draft.terms)[-1]
    return draft.pick(
        {"add": {"x": amount}},
        {"set": {"x": amount}},
        {"add": {other: f"{amount} + x/4"}},
        {"set": {"x": f"{other}/2 + {amount}"} | ({"w": "x"} if other == "w" else {})},
    )


def timed_events(draft):
    first = draft.moment("t_event")
    events = [{"at": first} | change(draft, "jump")]
    if draft.chance(0.5):
        times = draft.pick(first, draft.at(0), draft.at(END), [draft.at(2), draft.at(4.5)])
        events.append({"at": times} | change(draft, "jump2"))
    draft.study["events"] = events


def when_event(draft):
    level = draft.parameter("threshold", draft.amount(draft.pick(1.13, 1.41)), draft.amount(0.02))
    refill = {"when": f"x < {level}", "add": {"x": draft.parameter("refill", draft.amount(0.8))}}
    events = {
        "refill": [refill],
        "overflow": [{"when": f"x > 2*{level}", "set": {"x": "x/2"}}],
        "trigger that stays true": [{"when": f"{level} > x", "set": {"x": "0.7*x"}}],
        "trigger in time": [{"when": f"t > {draft.at(2.2)}", "add": {"x": "refill"}}],
        "compound trigger": [refill | {"when": f"x < {level} and t > {draft.at(1.3)}"}],
        "second when": [refill, {"when": refill["when"], "set": {"x": "1.2*x"}}],
    }
    variant = draft.variant("refill", "refill", "refill", *events)
    draft.study["events"] = draft.study.get("events", []) + events[variant]
    draft.solver["steps"] = 30


def infusion(draft, amount):
    """What an infusion has under RATE."""
    routes, study = draft.study["doses"], draft.study
    # An estimated end has a kink where it passes a row, which only a simulation may come near.
    is_free = draft.command == "simulate"
    if not is_free and "F" in study["parameters"]:
        draft.constant("F", study["parameters"].pop("F")["guess"])
        del draft.room["F"]
    kind = draft.variant("given rate", "given rate", "modelled duration", "modelled rate")
    if kind == "given rate":
        return rounded(amount / draft.span(draft.pick(0.5, 0.25, 0.8, 0.002, 3.3)))
    key, name = ("duration", "D") if kind == "modelled duration" else ("rate", "R")
    # A file without RATE could not choose between the two.
    if ("rate" if name == "D" else "duration") in routes["x"]:
        return 0
    if key not in routes["x"]:
        value = draft.span(draft.pick(0.125, 2.625)) if name == "D" else draft.flux(0.9)
        is_clear = name == "D" and "lag" not in routes["x"] and draft.command != "track"
        if draft.kind == "ode" and (is_free or is_clear) and draft.chance(0.6):
            draft.parameter(name, value, draft.span(0.01) if name == "D" else None)
        else:
            draft.constant(name, value)
        for route in routes.values():
            route[key] = name
    return -2 if name == "D" else -1


def doses(draft):
    routes = draft.study["doses"] = {"x": {}}
    plain = draft.kind == "sde" and not draft.chance(0.1)
    if draft.feature("lag", 0.3):
        routes["x"]["lag"] = draft.delay("lag")
    if draft.feature("fraction", 0.3):
        routes["x"]["fraction"] = draft.parameter("F", 0.7)
    if not plain and "inputs" in draft.study and draft.feature("input in a dose", 0.4):
        key = draft.pick("fraction", "lag")
        term = "*(1 + u)/2" if key == "fraction" else f" + {draft.span(0.5)}*step(u - 0.5)"
        routes["x"][key] = f"{routes['x'].get(key, int(key == 'fraction'))}{term}"
    if draft.kind == "ode" and draft.feature("dose_time", 0.12):
        pace = draft.constant("pace", draft.rate(1.5))
        draft.terms["x"].append(f"dose_amount(x)*{pace}*exp(-{pace}*(t - dose_time(x)))/2")
    if "w" in draft.terms and draft.chance(0.5):
        routes["w"] = {"fraction": 0.4}
        if draft.feature("compartments", 0.6):
            routes["x"]["compartment"], routes["w"]["compartment"] = 1, 2
    # The manual does not say what steady dosing is in a model that changes with time.
    settles = draft.autonomous and not draft.has("when event", "predation", "increment")
    # Nor does it say whether a reset goes back to the steady state of the start or of its own time.
    resets = draft.autonomous or not draft.has("steady start")
    # A reset in a deep trough would lead to values too large for their noise to be resolved.
    resets &= not draft.has("deep trough")
    for table in draft.tables:
        times = {draft.pick(0, 0, 1, 1.5, 2, 2.25, 3, 4) for _ in range(draft.pick(1, 2, 2))}
        for time in sorted(times):
            row = {"t": time, "AMT": draft.amount(draft.pick(1, 1.5)), "EVID": 1}
            if draft.has("compartments"):
                row["CMT"] = draft.pick(1, 2, 2, 0)
            if not plain and draft.feature("RATE", 0.25):
                row["RATE"] = infusion(draft, row["AMT"])
            if draft.feature("ADDL", 0.3):
                row |= {"ADDL": draft.pick(1, 2, 5), "II": draft.span(draft.pick(1, 1.5, 0.7))}
            if not plain and settles and draft.feature("SS", 0.25):
                # With SS 2, what another series' `dose_time` does meanwhile is not defined.
                kind = draft.pick(1, 1, 3, 1 if draft.has("dose_time") else 2)
                row |= {"SS": kind, "II": draft.span(draft.pick(2, 2.5))}
            elif not plain and resets and draft.feature("reset", 0.1):
                row = draft.pick(row | {"EVID": 4}, {"t": time, "EVID": 3})
            draft.insert(table, row)
        if draft.has("compartments") and not plain and draft.feature("negative CMT", 0.3):
            # It follows every dose's row, so that none turns the compartment on again.
            draft.insert(table, {"t": draft.pick(4.25, 5), "EVID": 2, "CMT": -2})
        for row in table:
            row.setdefault("EVID", 0)
            row.setdefault("AMT", 0)
        if draft.has("input in a dose"):
            write_inputs_of_doses(table, draft.study["inputs"]["u"]["hold"])


def write_inputs_of_doses(table, hold):
    """An empty cell in a dose's row is ambiguous, so it gets what the hold gives there."""
    for index, row in enumerate(table):
        if row["AMT"] and "u" not in row:
            above, below = (
                [x for x in part if "u" in x] for part in (table[:index], table[index:])
            )
            before, after = (above or below[:1])[-1], (below or above[-1:])[0]
            share = (row["t"] - before["t"]) / (after["t"] - before["t"] or float("inf"))
            share = {"previous": 0, "next": 1, "linear": share}[hold]
            row["u"] = round(before["u"] + share * (after["u"] - before["u"]), 9)


# The initial state


def initial_state(draft):
    initial, state = draft.study["initial"], draft.pick(*draft.terms)
    value = initial[state]
    kinds = ["estimated initial state", "initial expression"]
    if draft.kind == "ode" and not draft.has("predation", "logistic"):
        kinds.append("steady start")
    kind = draft.variant(*kinds)
    if kind == "initial expression":
        initial[state] = f"2*{draft.parameter('half', value / 2)}"
    elif kind == "steady start":
        for settled in draft.pick([state], list(draft.terms)):
            initial[settled] = draft.pick("steady", {"steady": "size"})
        if not draft.has("supply"):
            supply(draft)
    else:
        initial[state] = {"guess": value}
        draft.room[f"{state}(0)"] = draft.amount(0.3)
        if draft.kind == "sde" or draft.feature("prior on an initial state", 0.3):
            initial[state]["prior"] = {"normal": [value, draft.amount(0.1)]}


# Measurements


def noise(draft, name, value):
    """An output that measures a positive expression of the size of a state."""
    # The Kalman filter needs plain noise. So does the tracker, for exact data to give the truth.
    is_plain = draft.kind == "sde" or draft.command == "track"
    if is_plain or draft.chance(0.5):
        kind = "normal"
    else:
        counts = ["poisson", "negative_binomial", "binomial"]
        kind = draft.variant("lognormal", "student_t", "laplace", "log_laplace", *counts)
    relative = f"(0.2 + ({value})/size)"
    if kind == "poisson":
        return {"noise": kind, "value": f"400*{relative}"}
    if kind == "negative_binomial":
        dispersion = draft.parameter(f"phi_{name}", 300)
        return {"noise": kind, "value": f"200*{relative}", "dispersion": dispersion}
    if kind == "binomial":
        return {"noise": kind, "value": f"{relative}/(2 + {relative})", "trials": 1000}
    logarithmic = kind in ("lognormal", "log_laplace")
    sigma = 0.02 if logarithmic else draft.amount(0.02)
    if draft.kind != "sde" and draft.feature("estimated sigma", 0.35):
        sigma = draft.parameter(f"sigma_{name}", sigma, math.inf)
    elif kind == "normal" and not is_plain and draft.feature("varying sigma", 0.2):
        sigma = f"sqrt({sigma}^2 + (0.02*({value}))^2)"
    output = {"noise": kind, "value": f"size*{relative}" if logarithmic else value, "sigma": sigma}
    return output | ({"dof": draft.pick(4, 8)} if kind == "student_t" else {})


def outputs(draft):
    values = [*draft.terms, *draft.roots, " + ".join(draft.terms) + " + size/2"]
    if "inputs" in draft.study:
        values.append("x + size*u/3")
    if draft.kind != "sde":
        values.append("x^2/(size + x)")
    draft.study["outputs"]["y"] = noise(draft, "y", draft.pick("x", draft.pick(*values)))
    if draft.feature("two outputs", 0.3):
        draft.study["outputs"]["z"] = noise(draft, "z", draft.pick(*values))


def increment(draft):
    draft.terms["total"] = [f"{draft.rate(2)}*x"]
    draft.study["initial"]["total"] = draft.pick(0, draft.amount(3))
    output = draft.pick(
        {"value": "total", "sigma": draft.amount(0.02)},
        {"value": "total", "noise": "lognormal", "sigma": 0.02},
        {"value": "400*total/size", "noise": "poisson"},
    )
    if draft.command == "track":  # Its data are exact, and so are no counts.
        output = {"value": "total", "sigma": 0.02}
    span = "previous"
    if draft.feature("increment of a stated span", 0.5):
        span = draft.span(draft.pick(0.5, 1, 0.3, 1.7))
    draft.study["outputs"]["gained"] = output | {"increment": span}


def cells(draft):
    gaps = draft.feature("missing cells", 0.3)
    for table in draft.tables:
        for row in table:
            for name in draft.study["outputs"]:
                unmeasured = row.get("EVID") or (gaps and draft.chance(0.2))
                # An increment over no time is zero, which most noise models cannot give.
                if not (unmeasured or (name == "gained" and row["t"] == 0)):
                    row[name] = TO_MEASURE


def placeholders(draft):
    for table in draft.tables:
        unmeasured = draft.pick(*table)
        for row in table:
            row["MDV"] = int(row is unmeasured or bool(row.get("EVID")))


def censoring(draft):
    draft.variant("censored below", "censored above", "censored as BLQ")


# How it is estimated


def priors(draft):
    name = draft.pick(*draft.study["parameters"])
    entry = draft.study["parameters"][name]
    centre, width = entry["guess"], min(draft.room[name], 0.15 * abs(entry["guess"])) / 3
    options = {"normal": [centre + width, width]}
    if centre > 0 and draft.command != "design":
        share = width / centre
        options |= {
            "lognormal": [math.log(centre) + share, share],
            "gamma": [share**-2, share**-2 / centre],
            "exponential": 1 / centre,
            "laplace": [centre + 30 * width, 3 * width],
            "log_laplace": [math.log(centre) - 30 * share, 3 * share],
        }
        if 0.1 < centre < 0.9:
            options["beta"] = [100 * centre, 100 * (1 - centre)]
    kind = draft.pick(*options)
    draft.feature(f"{kind} prior")
    entry["prior"] = {kind: options[kind]}


def bounds_and_scales(draft):
    for name, entry in draft.study["parameters"].items():
        if entry["guess"] > 0 and draft.room[name] < math.inf and draft.chance(0.5):
            upper = entry["guess"] + 20 * draft.room[name]
            entry |= draft.pick({"scale": "log"}, {"lower": 0}, {"lower": 0, "upper": upper})


def scheme(draft):
    # A scheme that refuses the study's structure is seldom drawn, as it shows nothing else.
    structured = draft.has("doses", "timed events", "when event", "algebraic equation")
    structured |= draft.has("steady start", "delayed input", "increment", "stiff", "watcher")
    others = [] if structured and not draft.chance(0.1) else ["lobatto", "trapezoid", "shooting"]
    draft.study["mesh"] = {"scheme": draft.variant("radau", *others)}


def chosen_samples(draft):
    draft.study["design"] = {"samples": 8}


def layout(draft):
    """Put the experiments in one file, in a file each, or in the groups of a long table."""
    study, tables = draft.study, draft.tables
    if len(tables) == 1:
        times = [row["t"] for row in tables[0]]
        free = len(set(times)) == len(times) and not draft.has("doses")
        if free and draft.feature("rows out of order", 0.1):
            tables[0] = tables[0][1::2] + tables[0][::2]
        study["data"], draft.files["data.csv"] = "data.csv", tables[0]
        return
    names = "ABC"[: len(tables)]
    if draft.feature("per-experiment parameter", 0.5):
        study["parameters"]["k"]["per_experiment"] = True
    if draft.feature("group", 0.5):
        study |= {"data": "data.csv", "group": "ID"}
        extra = [{"ID": name} for name in names]
        if "slow" in study["constants"] and draft.feature("constant from a column", 0.5):
            study["constants"]["slow"] = {"column": "loss"}
            extra = [cells | {"loss": draft.rate(draft.pick(0.2, 0.35))} for cells in extra]
        pairs = zip(tables, extra, strict=True)
        draft.files["data.csv"] = [row | cells for table, cells in pairs for row in table]
        return
    study["data"] = [{"name": name, "file": f"{name}.csv"} for name in names]
    draft.files = {f"{name}.csv": table for name, table in zip(names, tables, strict=True)}
    last = study["data"][-1]
    if draft.kind != "regression" and draft.feature("own constants", 0.5):
        last |= {"constants": {"slow": draft.rate(0.35)}, "initial": {"x": draft.amount(1.6)}}
    if draft.kind == "ode" and not draft.has("mesh") and draft.feature("own events", 0.3):
        last["events"] = [{"at": draft.at(draft.pick(2, 3.2)), "add": {"x": draft.amount(0.5)}}]


def always(draft):
    return True


def kind(*kinds):
    return lambda draft: draft.kind in kinds


def continuous(draft):
    return draft.kind in ("ode", "sde") and not draft.study.get("discrete")


def dynamic(draft):
    return draft.kind != "regression"


def noisy(draft):
    return draft.kind != "sde" and draft.command != "track"


def untracked(draft):
    """An ODE, seldom for the tracker, which refuses the feature."""
    return draft.kind == "ode" and (draft.command != "track" or draft.chance(0.1))


def watchable(draft):
    return (draft.command, draft.kind) == ("simulate", "ode") and not draft.has("steady start")


def choosable(draft):
    return draft.command == "design" and draft.kind == "ode" and not draft.has("increment")


# In the order in which they are drawn: the name if it is a feature, the function that adds it,
# the studies that can take it, and the share of those that do.
FEATURES = [
    ("odd units", odd_units, always, 0.5),
    ("shifted clock", shifted_clock, always, 0.2),
    (None, rows, always, 1),
    (None, equations, always, 1),
    (None, process_noise, kind("sde"), 1),
    ("stated start", stated_start, dynamic, 0.25),
    ("shared times", shared_times, always, 0.25),
    ("supply", supply, dynamic, 0.25),
    ("smooth forcing", smooth_forcing, always, 0.1),
    ("switch in time", switch_in_time, always, 0.2),
    ("narrow pulse", narrow_pulse, continuous, 0.12),
    ("input", an_input, always, 0.3),
    ("look-up table", look_up_table, always, 0.12),
    ("kink in a state", kink_in_a_state, kind("ode", "discrete"), 0.06),
    ("algebraic equation", algebraic_equation, untracked, 0.12),
    ("timed events", timed_events, continuous, 0.25),
    ("when event", when_event, untracked, 0.14),
    (None, initial_state, lambda draft: dynamic(draft) and draft.chance(0.55), 1),
    (None, outputs, always, 1),
    ("increment", increment, lambda draft: untracked(draft) and not draft.has("steady start"), 0.1),
    ("watcher", watcher, watchable, 0.08),
    ("doses", doses, continuous, 0.38),
    (None, cells, always, 1),
    ("MDV", placeholders, lambda draft: draft.command != "track", 0.08),
    ("censoring", censoring, noisy, 0.15),
    ("priors", priors, lambda draft: draft.command != "track", 0.25),
    ("bounds and scales", bounds_and_scales, always, 0.2),
    ("mesh", scheme, kind("ode"), 0.25),
    ("chosen samples", chosen_samples, choosable, 0.12),
    (None, layout, always, 1),
]


@st.composite
def studies(draw):
    """A case whose cells are yet to be measured, and a seed for their noise."""
    draft = Draft(draw)
    # A run's second example always differs from its first in the first choice, so that is spent.
    draft.uniform(1)
    draft.command = draft.variant(*COMMANDS)
    draft.kind = draft.variant(*KINDS[draft.command])
    for name, add, takes_it, share in FEATURES:
        if takes_it(draft) and (name is None or draft.feature(name, share)):
            add(draft)
    return draft.case(), int(draft.uniform(16) * 2**16)
