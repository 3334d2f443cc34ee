"""Netlists against closed forms, in the ways that people write and save them."""

import bz2
import gzip
import lzma
import pickle

import numpy as np
import pytest

import bromwich as bw

LOW_PASS = """Low pass
V1 in 0 PWL(0 0 2m 4)
R1 in out 2k
C1 out 0 1u
.tran 0.5m 2m
.print tran v(out) I(V1) v(in, out)
.end
"""


def assert_low_pass(circuit):
    lag = np.arange(5) / 4
    across = -4 * np.expm1(-lag)
    assert circuit.outputs == ("v(out)", "i(v1)", "v(in,out)")
    np.testing.assert_allclose(circuit.times, 2e-3 * lag)
    np.testing.assert_allclose(
        circuit.solve().y, [4 * lag - across, -across / 2e3, across], 1e-7, 1e-12
    )


SAVED = {
    "plain": str.encode,
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig") + b"\x1a",
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "code page": lambda text: text.replace("1u", "1\N{MICRO SIGN}F ; \x85\xe9").encode("latin-1"),
    "greek": lambda text: text.replace("1u", "1\u03bcF").replace("2k", "2k\u03a9").encode(),
    "capitals": lambda text: text.upper().replace(" ", " \t").encode(),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "a title like a signature": lambda text: f"MZ ID3 {text}".replace("1u", "1\xb5").encode(),
    "xz": lambda text: lzma.compress(text.encode()),
    "padded": lambda text: text.replace("1u", "1\N{MICRO SIGN}").encode().ljust(512, b"\0"),
    "late micro sign": lambda text: text.replace("1u", "\n*" * 10**5 + "\n+1\xb5").encode("cp1252"),
    "comments": lambda text: text.replace("0 0 2m", "0 0 ; a\n * b\n\n+ 2m $ c\n+ ").encode(),
    "backslashes": lambda text: text.replace("out 2k", "out \\\\\n2k // ohms").encode(),
    "script": lambda text: text.replace(
        ".tran 0.5m 2m", ".control\ntran 0.5m 2m\nplot out\n.endc"
    ).encode(),
    "other analyses": lambda text: text.replace(
        ".end", ".ac dec 9 1 1k\n.print ac vdb(out)"
    ).encode(),
    "named values": lambda text: text.replace("2k", "R = 1k m=2 scale=4 tc1=0.1").encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_it_may_be_saved(form, tmp_path):
    (tmp_path / "low_pass").write_bytes(SAVED[form](LOW_PASS))
    assert_low_pass(bw.load_netlist(str(tmp_path / "low_pass")))


def test_included_files_lie_beside_the_one_that_names_them(tmp_path):
    (parts := tmp_path / "My Parts").mkdir()
    (parts / "R.inc").write_text("R1 in out {r}\n.lib Corners.lib Slow\n")
    (parts / "Corners.lib").write_text(
        ".lib slow\n.param r=2k\n.endl\n.lib fast\n.param r=1\n.endl\n"
    )
    (tmp_path / "top.cir").write_text(LOW_PASS.replace("R1 in out 2k", '.INC "My Parts/R.inc" ; r'))
    assert_low_pass(bw.load_netlist(tmp_path / "top.cir"))


def test_a_circuit_pickles_and_names_its_parts(load):
    circuit = load(
        ".subckt cell a",
        "L1 a m 1",
        "R1 m gnd 2",
        ".ends",
        "I1 0 top PULSE(3 0 1 1 1 1 9)",
        "X1 top cell",
    )
    circuit = pickle.loads(pickle.dumps(circuit))
    assert circuit.inputs == ("i1",) and circuit.outputs == ("v(top)", "v(x1.m)")
    start = dict(zip(circuit.unknowns, circuit.x0, strict=True))
    assert start == pytest.approx({"v(top)": 6, "v(x1.m)": 6, "i(l.x1.l1)": 3})
    assert repr(circuit) == "Circuit(unknowns=3, sources=1, outputs=2)"
    assert circuit.solve(1.5, states=True).x[:, 0] == pytest.approx([0, 3, 1.5], abs=1e-7)
    with pytest.raises(bw.InputError, match=r"no \.tran"):
        circuit.solve()


def test_pulses_go_on_beyond_the_stop_time(load):
    circuit = load("V1 a 0 PULSE(0 1 0 1n 1n 0.499999999 1)", "R1 a b 1", "C1 b 0 1", ".tran 0.1 1")
    late = bw.solve(circuit.system, 20_000.5, x0=circuit.x0, u=circuit.u)
    assert late.y[1, 0] == pytest.approx(1 / (1 + np.exp(-0.5)), rel=1e-7)
    assert circuit.u[0]([7.25, 7.75]).tolist() == [1, 0]
    with pytest.raises(bw.InputError, match="repeats"):
        circuit.solve(1e9)


def test_the_times_end_at_the_stop(load):
    assert load("R1 a 0 1", ".tran 0.4 2 1").times.tolist() == pytest.approx([1, 1.4, 1.8, 2])
    assert len(load("R1 a 0 1", ".tran 1.0000000000000001e-11 1e-8").times) == 1001


def test_capacitors_in_parallel_share_their_initial_charge(load):
    circuit = load("C1 a b 1 IC=4", "C2 b a 3 IC=-8", "R1 a 0 1", "R2 b 0 1", ".tran 8 8 uic")
    np.testing.assert_allclose(circuit.solve().y, 3.5 * np.outer([1, -1], [1, np.exp(-1)]), 1e-7)


def test_a_gyrator_needs_no_resistor_to_ground(load):
    circuit = load("G1 a 0 b 0 2", "G2 0 b a 0 2", "I1 0 a 1")
    assert circuit.x0 == pytest.approx([0, 0.5])


def test_a_resistance_of_zero_is_not_changed_in_silence(load):
    with pytest.warns(UserWarning, match="line 3: r1: .* 1 milliohm"):
        assert load("I1 0 a 1", "R1 a 0 0").x0 == pytest.approx([1e-3])


def test_steady_state():
    rng = np.random.default_rng(0)
    units = 10.0 ** rng.uniform(-9, 9, 30)
    A, B = rng.standard_normal((30, 30)), rng.standard_normal((30, 2))
    x = bw.steady_state(bw.System(A / units, B, E=np.zeros((30, 30))), [1, 2j])
    np.testing.assert_allclose(x / units, np.linalg.solve(A, -B @ [1, 2j]), 1e-11)


@pytest.mark.parametrize(
    ("A", "u", "message"),
    [
        ([[0, 1], [0, 0]], 1, "singular"),
        ([[-0.3, 0.3], [0.1, -0.1]], 1, "singular"),
        (-np.eye(2), [1, 2], "one entry for each"),
        (-np.eye(2), bw.signals.step(), "constants"),
    ],
)
def test_no_steady_state(A, u, message):
    with pytest.raises(bw.InputError, match=message):
        bw.steady_state(bw.System(A, [1, 0]), u)


def test_a_circuit_without_sources_at_the_start_rests_at_zero(load):
    """A coil shorts the source, and a node hangs between capacitors."""
    lines = "V1 a 0 SIN(0 1 1)", "L1 a 0 2", "C1 a b 1", "C2 b 0 3", ".print tran v(b) i(l1)"
    assert load(*lines).solve(0.25).y[:, 0] == pytest.approx([0.25, 0.25 / np.pi])


@pytest.mark.parametrize("delay", ["0", "1n"])
def test_a_capacitor_across_the_supply_does_not_spoil_the_operating_point(delay, load):
    line = [f"R{k} n{k} n{k + 1} 10m\nC{k} n{k + 1} 0 10f" for k in range(200)]
    load_and_supply = f"I1 n200 0 PULSE(1m 0.1 {delay} 1n 1n 2n 10n)", "V1 n0 0 1.8", "Cp n0 0 1u"
    circuit = load(*line, *load_and_supply, ".tran 1n 10n", ".print tran i(v1) v(n200)")
    np.testing.assert_allclose(circuit.solve().y[:, [0, 3]].T, [[-1e-3, 1.798], [-0.1, 1.6]], 3e-3)
    assert circuit.solve(0).y[:, 0] == pytest.approx([-1e-3, 1.798], rel=1e-8)


def test_a_ramp_from_the_operating_point_charges_a_capacitor_at_once(load):
    circuit = load("V1 a 0 PWL(0 2 1 5)", "C1 a 0 7", "R1 a 0 4", ".print tran i(v1)")
    assert circuit.solve([0, 2]).y[0] == pytest.approx([-21.5, -1.25])


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("capacitance", ["500aF", "500a", "c=500A", "{2*250aF}", "0.5f"])
@pytest.mark.parametrize("current", ["1A", "DC 1Amp", "PWL(0 1A 1 1Adc)", "{1e18aA}"])
def test_a_is_atto_unless_it_is_amperes(capacitance, current, load):
    circuit = load(f"I1 0 a {current}", f"C1 a 0 {capacitance}", ".tran 1000as 1f UIC")
    assert circuit.solve().y[0] == pytest.approx([0, 2])


def test_the_use_of_a_parameter_decides_between_atto_and_amperes(load):
    lines = ".param i=2A c=500a", "I1 0 a {i}", "C1 a 0 c", "R1 a 0 {4V/i}", ".tran 1f 1f UIC"
    with pytest.warns(UserWarning, match="atto from version 40") as caught:
        circuit = load(*lines)
    assert len(caught) == 2
    assert circuit.solve().y[0, 1] == pytest.approx(4 * (1 - np.exp(-1)))


@pytest.mark.parametrize("first", [".include r.inc", ".LIB r.lib one"])
def test_the_first_line_may_include_a_file(first, tmp_path):
    (tmp_path / "r.inc").write_text("R2 a 0 1\n")
    (tmp_path / "r.lib").write_text(".lib one\nR2 a 0 1\n.endl\n")
    (tmp_path / "top.cir").write_text(f"{first}\nI1 0 a 1\nR1 a 0 1\n")
    assert bw.load_netlist(tmp_path / "top.cir").x0 == pytest.approx([0.5])


@pytest.mark.parametrize(
    ("line", "message", "volts"),
    [
        (".lib twice.lib s", "twice.lib, line 4: .* only the first", 0.5),
        ("C1 a 0 1 IC=3", "line 4: c1: IC= has no effect without UIC", 1),
        ("I2 0 a PULSE(0 1 0 0.1 0.1 0 9)", "line 4: i2: a PULSE of width 0 stays high", 2),
    ],
)
def test_a_card_that_may_not_do_what_is_meant_draws_a_warning(line, message, volts, load, tmp_path):
    (tmp_path / "twice.lib").write_text(".lib s\nR2 a 0 1\n.endl\n.lib S\nR3 a 0 2\n.endl\n")
    with pytest.warns(UserWarning, match=message) as caught:
        assert load("I1 0 a 1", "R1 a 0 1", line, ".tran 1 1").solve(1).y == pytest.approx(volts)
    assert [warning.filename.endswith("conftest.py") for warning in caught] == [True]


def test_a_function_that_is_never_called_does_no_harm(load):
    assert load(".func log(x) {log10(x)}", "V1 a 0 {ln(1)+2}", "R1 a 0 1").x0[0] == 2


def test_a_line_at_rest_in_time_and_in_a_sweep(load):
    cards = "V1 s 0 PWL(0 2 0.1n 3) AC 1\nRs s a 10\nT1 a 0 b 0 Z0=50 F=250meg\nRl b 0 450\n"
    circuit = load(cards + ".tran 0.05n 20n\n.ac dec 3 1meg 9g\n.print tran v(b)\n")
    rises = (np.clip(circuit.times * 1e10 - 10 * (2 * k + 1), 0, 1) for k in range(10))
    echoes = 1.5 * sum((-1.6 / 3) ** k * rise for k, rise in enumerate(rises))
    np.testing.assert_allclose(circuit.solve().y[0], 2 * 450 / 460 + echoes, rtol=2e-8)
    late = np.exp(-2j * np.pi * circuit.hertz * 1e-9)
    np.testing.assert_allclose(circuit.ac().y[0], 1.5 * late / (1 + 1.6 / 3 * late**2))


@pytest.mark.parametrize(
    ("source", "output", "sign"),
    [
        ("V1 s 0 {}\nC1 s 0 1n\nRs s a 10", "i(V1)", -1),
        ("I1 0 s {}\nL1 s a 1n\nRs a 0 10", "v(s)", 1),
    ],
)
@pytest.mark.parametrize(("low", "start"), [(0, ""), (1, ""), (1, "uic")])
def test_a_source_drives_a_slope_beside_a_line(load, source, output, sign, low, start):
    cards = source.format(f"PULSE({low} 3 1n 0.1n 0.1n 2n 5n)")
    cards += (
        f"\nT1 a 0 b 0 Z0=50 TD=1n\nRl b 0 450\n.tran 0.05n 30n {start}\n.print tran {output}\n"
    )
    k = np.arange(601)  # in steps of 0.05 ns

    def added(k):
        pulse = np.interp(k % 100, [20, 22, 62, 64], [0, 3 - low, 3 - low, 0])
        return (k >= 0) * (pulse + low * bool(start))

    wave = sum((-1.6 / 3) ** j * added(k - 40 * j) for j in range(16))
    back = 0.8 * np.r_[np.zeros(40), wave[:-40]]
    slope = 10 * (3 - low) * (np.isin(k % 100, [20, 21]) * 1.0 - np.isin(k % 100, [62, 63]))
    rest = low * (not start)
    exact = -(wave - back) / 60 - rest / 460 if sign < 0 else (wave + back) / 0.12 + rest * 450 / 46
    exact += sign * slope
    assert abs(load(cards).solve().y[0] - exact).max() < 2e-8 * abs(exact).max()


def test_a_supply_with_a_capacitor_across_it_feeds_a_line(load):
    cards = "V1 s 0 3.3\nC1 s 0 100n\nT1 s 0 b 0 Z0=50 TD=1n\nRl b 0 50\nI1 b 0 SIN(0 20m 100meg)\n"
    result = load(cards + ".tran 0.1n 60n\n.print tran i(V1)\n").solve()
    drawn = 0.02 * np.sin(2e8 * np.pi * np.maximum(result.t - 1e-9, 0))
    np.testing.assert_allclose(result.y[0], -3.3 / 50 - drawn, rtol=2e-8)


def test_a_delay_in_laplace(load):
    cards = "V1 s 0 PWL(0 1 1 2)\nE1 b 0 LAPLACE {v(s)} = {3 * exp(-s*0.2) / (1 + s) + exp(-s/2)}\n"
    result = load(cards + "Rl b 0 1\n.tran 0.05 1\n.print tran v(b)\n").solve()
    first, second = (np.maximum(result.t - tau, 0) for tau in (0.2, 0.5))
    np.testing.assert_allclose(result.y[0], 4 + 3 * (first + np.expm1(-first)) + second, rtol=2e-8)


def test_a_capacitor_across_the_source_of_a_large_circuit_with_a_line(load):
    ladder = "".join(f"R{k} n{k} n{k + 1} 0.3\nC{k} n{k + 1} 0 0.1p\n" for k in range(450))
    cards = f"V1 s 0 PWL(0 0 1n 1)\nCs s 0 100p\nRs s a 50\n{ladder}.tran 0.1n 6n\n"
    # A matched source sees the ladder's own reflection, two delays later.
    alone = load(cards + "Vj a n0 0\n.print tran v(a)\n").solve()
    result = load(cards + "T1 a 0 n0 0 Z0=50 TD=1n\n.print tran i(V1)\n").solve(max_nodes=5000)
    ramp = np.minimum(np.arange(61) / 10, 1)
    echo = np.r_[np.zeros(20), (alone.y[0] - ramp / 2)[:-20]]
    exact = (echo - ramp / 2) / 50 - 0.1 * (ramp < 1)
    assert result.stats.methods == ("projection", "steps")
    np.testing.assert_allclose(result.y[0], exact, rtol=0, atol=2e-9)


@pytest.mark.parametrize(
    "cards",
    [
        # Floating capacitors leave only rounding of det T at high frequencies.
        "T0 4 0 3 0 Z0=34.1 TD=0.7n;T1 1 0 4 0 Z0=70.2 TD=1.3n;C0 0 6 1.92p;R1 6 1 73.2;"
        "C2 4 3 0.725p;C3 5 2 7p;R4 4 2 39.6;C5 6 2 17p;Cx 1 0 30p;V1 1 0 {}",
        # This differentiates a smooth wave, and with it the little jumps in its history.
        "T0 3 0 5 0 Z0=31.3 TD=1n;T1 5 0 1 0 Z0=28.9 TD=1.3n;C0 4 5 5.14p;R1 0 4 8.29;C2 3 1 18.5p;"
        "R4 0 3 5.49;C5 6 5 9.17p;L6 0 3 5.87n;L7 1 0 3.12n;R8 6 4 63.5;C9 1 0 0.658p;I1 1 0 {}",
    ],
)
def test_the_current_of_a_buffer_among_lines_is_the_slope_of_its_voltage(load, cards):
    cards = cards.format("PWL(0 0 0.5n 0 0.8n 1)") + ";E1 8 0 5 0 2;Ce 8 0 3p;.tran 0.05n 15n uic"
    current, voltage = (
        load(f"{cards};.print tran {y};".replace(";", "\n")) for y in ("i(Ce)", "v(8)")
    )
    currents, h = current.solve().y[0, 1:], 1e-14  # one-sided differences, since the slope jumps
    v = voltage.solve(np.add.outer(voltage.times[1:], h * np.arange(3)).ravel(), rtol=1e-10).y[0]
    slopes = v.reshape(-1, 3) @ [-1.5, 2, -0.5] / h
    assert abs(currents - 3e-12 * slopes).max() < 1e-4 * abs(currents).max()
