"""Write small sweep logs as each program does. Frequencies are in Hz."""

import struct
from datetime import UTC, datetime, timedelta

import numpy as np

from sktensorcart.io.sweeps import read_sweep

START = datetime(2024, 3, 5, 12, 0, 0)


def levels(*shape, seed=0):
    """Decibels that survive being written with two decimals, or as float32."""
    return np.random.default_rng(seed).integers(-360, -80, shape) / 4


def at(seconds):
    return START + timedelta(seconds=seconds)


def _row(time, settings, values, spelling="{:.2f}"):
    stamp = time if isinstance(time, str) else time.isoformat().replace("T", ", ")
    cells = [value if isinstance(value, str) else spelling.format(value) for value in values]
    return ", ".join([stamp, settings, *cells]) + "\n"


def rtl_power_row(time, low, step, values, bins=None):
    """`bins` fill the span, and are fewer than the values if the hop is cropped."""
    high = low + (bins or len(values)) * step
    return _row(time, f"{low:.0f}, {high:.0f}, {step:.2f}, 96", [*values, values[-1]])


def keenerd_row(time, low, step, values, spelling="{:.2f}"):
    return _row(time, f"{low:.0f}, {low + len(values) * step:.0f}, {step:.0f}, 7", values, spelling)


def hackrf_row(time, low, values):
    settings = f"{low:.0f}, {low + 5e6:.0f}, {5e6 / len(values):.2f}, {4 * len(values)}"
    return _row(time, settings, values)


def soapy_row(time, low, step, values):
    return _row(time, f"{low:.1f}, {low + len(values) * step:.1f}, {step:.1f}, 8192", values, "{}")


def fftw_hop(time, low, step, values):
    header = (
        f"# rtl-power-fftw output\n# Acquisition start: {time} UTC\n"
        f"# Acquisition end: {time + timedelta(seconds=1)} UTC\n#\n"
        "# frequency [Hz] power spectral density [dB/Hz]\n"
    )
    pairs = (f"{low + k * step:.9g} {value:.6g}\n" for k, value in enumerate(values))
    return header + "".join(pairs) + "\n"


def soapy_record(time, low, step, values, version=2, payload=None):
    seconds = time.replace(tzinfo=UTC).timestamp()
    times = [seconds, seconds + 0.5][:version]
    band = [low, low + len(values) * step, step]
    header = struct.pack(
        f"<5sB{version + 3}dQQ", b"SDRFF", version, *times, *band, 8192, payload or 4 * len(values)
    )
    return header.ljust(64, b"\0") + np.asarray(values, dtype="<f4").tobytes()


def hackrf_record(low, values):
    header = struct.pack("<IQQ", 16 + 4 * len(values), int(low), int(low + 5e6))
    return header + np.asarray(values, dtype="<f4").tobytes()


# Every format writes the same scene: hops of five 1 MHz bins, in hackrf_sweep's order.
HOP_ORDER = (0, 2, 1, 3)
WRITERS = {
    "rtl_power": lambda time, low, values: rtl_power_row(time, low, 1e6, values),
    "rtl_power_keenerd": lambda time, low, values: keenerd_row(time, low, 1e6, values),
    "hackrf_sweep": hackrf_row,
    "soapy_power": lambda time, low, values: soapy_row(time, low, 1e6, values),
    "rtl_power_fftw": lambda time, low, values: fftw_hop(time, low, 1e6, values),
    "soapy_power_binary": lambda time, low, values: soapy_record(time, low, 1e6, values),
    "hackrf_sweep_binary": lambda time, low, values: hackrf_record(low, values),
}
TEXT_FORMATS = [name for name in WRITERS if "binary" not in name]


def scene_rows(name, values):
    """Return the bytes of each row, for values of shape (20, T) and a sweep every 10 s."""
    rows = [
        WRITERS[name](at(10 * sweep), 100e6 + 5e6 * hop, values[5 * hop : 5 * hop + 5, sweep])
        for sweep in range(values.shape[1])
        for hop in HOP_ORDER
    ]
    return [row if isinstance(row, bytes) else row.encode() for row in rows]


def read(folder, content, **options):
    """Write text, bytes or a list of either to a file whose name says nothing, and read it."""
    parts = content if isinstance(content, list) else [content]
    path = folder / "log"
    path.write_bytes(b"".join(part if isinstance(part, bytes) else part.encode() for part in parts))
    return read_sweep(path, **options)


def assert_db(sweep, decibels):
    np.testing.assert_allclose(sweep.power, 10 ** (np.asarray(decibels) / 10), rtol=1e-12)
