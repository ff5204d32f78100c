"""Small designs with catalogues, counts and wide ranges, as an engineer would write them.

Each gives its cost, and a dict of margins that must be at most 0. Some raise, as a simulator does.
The pressure vessel and the coil spring are Sandgren's (1990), and the speed reducer is Golinski's
(1973). The others were made up for this comparison.
"""

import functools
import math

import numpy as np

import hde_jax as hde

MATERIALS = {  # density, stiffness, strength and price for each kilogram
    "steel": (7850, 210e9, 350e6, 1.0),
    "aluminium": (2700, 70e9, 240e6, 2.6),
    "titanium": (4500, 114e9, 880e6, 20.0),
    "glass fibre": (1900, 35e9, 300e6, 5.0),
}


def gearbox(a, b, c, d):
    """The relative error of a gear train's ratio."""
    return abs(6.931 * a * b / (c * d) - 1), {}


def mast(material, radius, wall, stays):
    """The price of a tube that stays divide into spans. It must not buckle, yield or dent."""
    density, stiffness, strength, price = MATERIALS[material]
    area, span, load = 2 * math.pi * radius * wall, 30 / (stays + 1), 2e5
    buckling = math.pi**3 * stiffness * radius**3 * wall / span**2
    limits = buckling, strength * area, 0.1 * stiffness * area * wall / radius
    cost = 30 * area * density * price + 60 * stays
    return cost * max(1, *(2 * load / limit for limit in limits)) ** 2, {}


def low_pass(family, order, cutoff, ripple):
    """A filter's worst excess over a mask, in decibels, and a price for its order."""
    import scipy.signal

    zeros, poles, gain = scipy.signal.iirfilter(
        order, cutoff, ripple, 60, "lowpass", analog=True, ftype=family, output="zpk"
    )
    passed, stopped = (
        20 * np.log10(np.abs(scipy.signal.freqs_zpk(zeros, poles, gain, band)[1]) + 1e-12)
        for band in (np.linspace(1, 1000, 40), np.geomspace(2200, 1e5, 40))
    )
    return max(-passed.min() - 0.5, stopped.max() + 45, -10) + 0.8 * order, {}


def controller(gain, integral, derivative, smoothing, form):
    """The logarithm of a delayed plant's tracking error and of the effort spent on it."""
    state = rate = total = slope = previous = cost = 0.0
    queue = [0.0] * 4
    for step in range(150):
        error = 1 - state
        watched = error if form == "error" else -state
        slope += ((watched - previous) / 0.1 - slope) / smoothing
        previous, total = watched, total + 0.1 * error
        drive = gain * (-state if form == "soft" else error) + integral * total + derivative * slope
        queue.append(min(max(drive, -10), 10))
        rate += 0.1 * (queue.pop(0) - 1.2 * rate - state)
        state += 0.1 * rate
        cost += 0.01 * step * abs(error) + 0.002 * queue[-1] ** 2
    return math.log(cost), {}


@functools.cache
def samples():
    random = np.random.default_rng(0)
    inputs = random.normal(size=(160, 10))
    signal = np.sin(2 * inputs[:, 0]) + inputs[:, 1] * inputs[:, 2] + 0.5 * np.abs(inputs[:, 3])
    return inputs, signal + 0.1 * random.normal(size=160)


def regression(kernel, features, length, ridge):
    """The error of kernel ridge regression on data that it was not fitted to."""
    import scipy.spatial

    inputs, outputs = samples()
    r = scipy.spatial.distance.cdist(inputs[:, :features], inputs[:100, :features]) / length
    gram = {"gauss": np.exp(-(r**2)), "laplace": np.exp(-r), "cauchy": 1 / (1 + r**2)}[kernel]
    weights = np.linalg.solve(gram[:100] + ridge * np.eye(100), outputs[:100])
    return np.mean((gram[100:] @ weights - outputs[100:]) ** 2), {}


def vessel(shell, head, radius, length):
    """A pressure vessel whose plates come in sixteenths of an inch."""
    shell, head = shell / 16, head / 16
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return cost + shell**2 * (3.1661 * length + 19.84 * radius), {
        "shell": 0.0193 * radius - shell,
        "head": 0.00954 * radius - head,
        "volume": 1296000 - math.pi * radius**2 * (length + 4 / 3 * radius),
    }


def coil_spring(wire, coils, diameter):
    """The volume of a spring, whose wire comes from a catalogue."""
    index, rate = diameter / wire, 11.5e6 * wire**4 / (8 * coils * diameter**3)
    wahl = (4 * index - 1) / (4 * index - 4) + 0.615 / index
    return math.pi**2 * diameter * wire**2 * (coils + 2) / 4, {
        "shear": 8000 * wahl * diameter / (math.pi * wire**3) - 189000,
        "length": 1000 / rate + 1.05 * (coils + 2) * wire - 14,
        "index": 3 - index,
        "preload": 300 / rate - 6,
        "travel": 1.25 - 700 / rate,
    }


def heat_sink(metal, fan, fins, thickness, height, length):
    """The price of cooling a chip. The fins must fit, and the fan must not be too loud."""
    conductivity, price = {"copper": (390, 8e4), "aluminium": (200, 1e4), "zinc": (110, 1.6e4)}[
        metal
    ]
    pressure, fan_price = {"none": (0.3, 0), "small": (8, 3), "large": (30, 7)}[fan]
    gap = (0.1 - fins * thickness) / (fins - 1)
    if gap < 3e-4:
        raise RuntimeError("The fins cannot be meshed.")
    speed = min(pressure * gap**2 / (2.2e-4 * length), math.sqrt(pressure))
    film = 0.026 / gap * (3.8 + 0.4 * math.sqrt(speed * gap**2 / (1.6e-5 * length)))
    reach = height * math.sqrt(2 * film / (conductivity * thickness))
    conductance = 2 * film * fins * height * length * math.tanh(reach) / reach
    flow = 1200 * speed * gap * height * (fins - 1)
    rise = 90 / (flow * -math.expm1(-conductance / flow))
    cost = price * length * (fins * thickness * height + 4e-4) + fan_price + 0.05 * fins
    return cost, {"rise": rise - 35, "slender": height / thickness - 90, "speed": speed - 4}


def girder(material, section, depth, aspect, wall, ribs):
    """The price of a span of four metres, which must not yield, sag, buckle or hum."""
    density, stiffness, strength, price = MATERIALS[material]
    width, webs = depth * aspect, {"box": 2, "I": 1, "channel": 1}[section]
    if 2.5 * wall > min(width, depth):
        raise RuntimeError("The walls overlap.")
    hollow = width - webs * wall, depth - 2 * wall
    area, inertia = (
        width * depth - hollow[0] * hollow[1],
        (width * depth**3 - hollow[0] * hollow[1] ** 3) / 12,
    )
    stress = 2e4 * depth / 2 / inertia
    plate = {"box": 3.6, "I": 1.55, "channel": 0.39}[section] * (wall / width) ** 2
    web = 21 * (wall / depth) ** 2 * (1 + ribs / 3)
    making = {"box": 1.25, "I": 1.1, "channel": 1.0}[section]
    return 4 * area * density * price * making + 3 * ribs, {
        "stress": stress - strength / 1.5,
        "sag": 2e4 * 64 / (48 * stiffness * inertia) - 0.008,
        "buckling": 2 * stress / (stiffness * min(plate, web)) - 1,
        "hum": 30 - math.pi / 32 * math.sqrt(stiffness * inertia / (density * area + 20)),
    }


def amplifier(chip, stages, feedback, ground, filtering, bypass):
    """The noise and power of a chain of amplifiers, whose parts may span many decades."""
    product, hiss, current, power = {
        "cheap": (1e6, 30e-9, 1e-13, 1),
        "quiet": (8e6, 3e-9, 1e-12, 6),
        "fast": (2e8, 6e-9, 3e-12, 14),
        "fet": (5e6, 12e-9, 1e-15, 3),
    }[chip]
    gain, parallel = 1 + feedback / ground, feedback * ground / (feedback + ground)
    if product * parallel * 5e-12 / gain > 1 + filtering * 1e12:
        raise RuntimeError("The circuit oscillates.")
    corner = 1 / (gain / product + 2 * math.pi * feedback * filtering) / math.sqrt(stages)
    noise = 1e9 * math.sqrt(hiss**2 + 1.6e-20 * parallel + (current * parallel) ** 2)
    return noise + stages * (power + 4e3 / (feedback + ground) + 2e4 * bypass), {
        "gain": 2000 - gain**stages,
        "top": 5e4 - corner,
        "bottom": math.sqrt(stages) / (2 * math.pi * ground * bypass) - 20,
    }


def speed_reducer(face, module, teeth, first, second, shaft, other_shaft):
    """The weight of a gearbox with two shafts."""
    weight = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    weight += 7.4777 * (shaft**3 + other_shaft**3) - 1.508 * face * (shaft**2 + other_shaft**2)
    pitch = module * teeth
    return weight + 0.7854 * (first * shaft**2 + second * other_shaft**2), {
        "bending": 27 / (face * module * pitch) - 1,
        "surface": 397.5 / (face * pitch**2) - 1,
        "sag": 1.93 * first**3 / (pitch * shaft**4) - 1,
        "other sag": 1.93 * second**3 / (pitch * other_shaft**4) - 1,
        "stress": math.hypot(745 * first / pitch, 16.9e6**0.5) / (110 * shaft**3) - 1,
        "other stress": math.hypot(745 * second / pitch, 157.5e6**0.5) / (85 * other_shaft**3) - 1,
        "narrow": 5 * module / face - 1,
        "room": (1.5 * shaft + 1.9) / first - 1,
        "other room": (1.1 * other_shaft + 1.9) / second - 1,
    }


def converter(switch, phases, frequency, inductance, capacitance):
    """The losses and price of a buck converter, with limits on ripple, overshoot and heat."""
    resistance, charge, price = {
        "silicon": (0.02, 9e-6, 0.4),
        "trench": (0.006, 2.5e-5, 0.7),
        "nitride": (0.012, 1.5e-6, 2.2),
    }[switch]
    current, swing = 20 / phases, 9 / (frequency * inductance)
    if swing > 4 * current:
        raise RuntimeError("The solver does not converge.")
    squared = current**2 + swing**2 / 12
    heat = squared * resistance + charge * frequency
    coil = squared * 2 * math.sqrt(inductance) + 4e3 * inductance * current**2 / 10
    return phases * (heat + coil + price) + 3e3 * capacitance, {
        "ripple": swing / (8 * frequency * capacitance * phases**2) - 0.01,
        "overshoot": inductance / phases * 100 / (24 * capacitance) - 0.12,
        "heat": heat - 3,
    }


def pipeline(pipe, pump, stations, bore, wall, insulation):
    """The lifetime price of moving hot water, which must arrive hot in a pipe that holds."""
    roughness, strength, price = {
        "steel": (5e-5, 140e6, 1.6e4),
        "plastic": (2e-6, 6e6, 3e3),
        "iron": (3e-4, 60e6, 9e3),
    }[pipe]
    most, efficiency, pump_price = {"small": (4e5, 0.6, 8e3), "large": (2e6, 0.75, 4e4)}[pump]
    speed = 0.05 / (math.pi * bore**2 / 4)
    if speed > 30:
        raise RuntimeError("The flow cavitates.")
    friction = 0.25 / math.log10(roughness / (3.7 * bore) + 5.74 / (2e6 * speed * bore) ** 0.9) ** 2
    drop = friction * 8000 / bore * 500 * speed**2
    loss = 8000 * 70 * 0.25 / math.log1p(2 * insulation / bore)
    cost = 8000 * math.pi * (bore * wall * price + (bore + insulation) * insulation * 300)
    return cost + stations * pump_price + 0.5 * drop / efficiency + 0.4 * loss, {
        "head": drop / stations - most,
        "hoop": (drop / stations + 3e5) * bore / (2 * wall) - strength,
        "cooling": loss / 2.1e5 - 2,
    }


def flywheel(material, bearing, discs, radius, hole, thickness, speed):
    """The price of storing a kilowatt hour, which must not burst, whirl or run down."""
    density, _, strength, price = MATERIALS[material]
    drag, fastest, bearing_price = {
        "ball": (1e-4, 1200, 50),
        "ceramic": (5e-5, 3000, 300),
        "magnetic": (2e-6, 9000, 1500),
    }[bearing]
    if discs * thickness > 4 * radius:
        raise RuntimeError("The rotor whirls.")
    mass = discs * thickness * density * math.pi * radius**2 * (1 - hole**2)
    stress = density * (speed * radius) ** 2 * (0.825 + 0.175 * hole**2)
    cost = mass * price * (1 + 8 * thickness) + 20 * discs + bearing_price + 900 * radius**2
    return cost, {
        "energy": 3.6e6 - mass * (radius * speed) ** 2 * (1 + hole**2) / 4,
        "stress": stress - strength / 1.3,
        "speed": speed - fastest,
        "drag": 9.8 * drag * mass * speed - 150,
    }


WIRES = 0.207, 0.225, 0.244, 0.263, 0.283, 0.307, 0.331, 0.362, 0.394, 0.4375, 0.5
TUNED_ON = {
    mast: {
        "material": hde.Choice(list(MATERIALS)),
        "radius": hde.Log(0.01, 1),
        "wall": hde.Log(1e-4, 0.03),
        "stays": hde.Integer(0, 12),
    },
    low_pass: {
        "family": hde.Choice(["butter", "cheby1", "cheby2", "ellip"]),
        "order": hde.Integer(1, 12),
        "cutoff": hde.Log(100, 1e4),
        "ripple": hde.Log(0.001, 3),
    },
    vessel: {
        **dict.fromkeys(["shell", "head"], hde.Integer(1, 99)),
        **dict.fromkeys(["radius", "length"], (10, 200)),
    },
    coil_spring: {"wire": hde.Choice(WIRES), "coils": hde.Integer(1, 70), "diameter": (0.6, 3)},
    heat_sink: {
        "metal": hde.Choice(["copper", "aluminium", "zinc"]),
        "fan": hde.Choice(["none", "small", "large"]),
        "fins": hde.Integer(2, 80),
        "thickness": hde.Log(1e-4, 1e-2),
        **dict.fromkeys(["height", "length"], hde.Log(0.005, 0.5)),
    },
    girder: {
        "material": hde.Choice(list(MATERIALS)),
        "section": hde.Choice(["box", "I", "channel"]),
        "depth": (0.03, 0.6),
        "aspect": (0.1, 1.5),
        "wall": hde.Log(3e-4, 0.05),
        "ribs": hde.Integer(0, 12),
    },
    amplifier: {
        "chip": hde.Choice(["cheap", "quiet", "fast", "fet"]),
        "stages": hde.Integer(1, 6),
        **dict.fromkeys(["feedback", "ground"], hde.Log(1, 1e7)),
        "filtering": hde.Log(1e-13, 1e-7),
        "bypass": hde.Log(1e-9, 1e-2),
    },
}
SET_ASIDE = {
    gearbox: dict.fromkeys("abcd", hde.Integer(12, 60)),
    controller: {
        **dict.fromkeys(["gain", "integral", "derivative"], hde.Log(0.01, 100)),
        "smoothing": hde.Integer(1, 20),
        "form": hde.Choice(["error", "output", "soft"]),
    },
    regression: {
        "kernel": hde.Choice(["gauss", "laplace", "cauchy"]),
        "features": hde.Integer(1, 10),
        "length": hde.Log(0.01, 100),
        "ridge": hde.Log(1e-8, 100),
    },
    speed_reducer: {
        **{"face": (2.6, 3.6), "module": (0.7, 0.8), "teeth": hde.Integer(17, 28)},
        **dict.fromkeys(["first", "second"], (7.3, 8.3)),
        **{"shaft": (2.9, 3.9), "other_shaft": (5.0, 5.5)},
    },
    converter: {
        "switch": hde.Choice(["silicon", "trench", "nitride"]),
        "phases": hde.Integer(1, 8),
        "frequency": hde.Log(1e3, 1e7),
        "inductance": hde.Log(1e-8, 1e-2),
        "capacitance": hde.Log(1e-7, 1e-1),
    },
    pipeline: {
        "pipe": hde.Choice(["steel", "plastic", "iron"]),
        "pump": hde.Choice(["small", "large"]),
        "stations": hde.Integer(1, 12),
        "bore": hde.Log(0.01, 2),
        "wall": hde.Log(1e-4, 0.1),
        "insulation": hde.Log(1e-3, 1),
    },
    flywheel: {
        "material": hde.Choice(list(MATERIALS)),
        "bearing": hde.Choice(["ball", "ceramic", "magnetic"]),
        "discs": hde.Integer(1, 20),
        "radius": hde.Log(0.05, 2),
        "hole": (0.05, 0.9),
        "thickness": hde.Log(0.002, 0.3),
        "speed": hde.Log(50, 1e4),
    },
}
