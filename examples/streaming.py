"""Follow two moving transmitters slot by slot, and animate the map, the window and the error."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure

from sktensorcart import OnlineCartographer, to_db
from sktensorcart.datasets import MovingScene, make_moving_scene
from sktensorcart.metrics import position_errors

TICKS = np.linspace(0, 50, 60)
PLACES = np.stack(np.meshgrid(TICKS, TICKS), axis=-1)
SLOTS_PER_FRAME = 3


class Display:
    """The newest map beside the history of the window and of the error."""

    def __init__(self, scene: MovingScene) -> None:
        self.scene, self.figure = scene, Figure(figsize=(10, 4.6))
        axes = self.figure.subplot_mosaic("mw;me", gridspec_kw={"left": 0.06, "right": 0.97})
        self.map = axes["m"]
        self.image = self.map.imshow(
            np.zeros(PLACES.shape[:2]), origin="lower", extent=(0, 50, 0, 50), vmin=-30, vmax=5
        )
        self.figure.colorbar(self.image, label="Power over the band (dB)", shrink=0.85)
        self.map.plot(*scene.sensors.T, "w^", mec="black", label="Sensor")
        (self.true,) = self.map.plot([], [], "ko", ms=13, mfc="none", label="True")
        (self.found,) = self.map.plot([], [], "rx", mew=2, label="Found")
        self.map.set(xlabel="x (m)", ylabel="y (m)", xlim=(0, 50), ylim=(0, 50))
        self.figure.legend(loc="upper left", ncols=3, frameon=False)
        self.curves = [axes[name].plot([], [])[0] for name in "we"]
        for name in "we":
            axes[name].set_xlim(0, scene.Y.shape[2])
            for move in scene.change_points:
                axes[name].axvline(move, c="grey", ls=":")
        axes["w"].set(ylabel="Window (slots)", title="Dotted lines are moves")
        axes["e"].set(xlabel="Slot", ylabel="Position error (m)")

    def show(self, online: OnlineCartographer, errors: list[float]) -> None:
        t = online.n_slots_seen_ - 1
        self.image.set_data(to_db(online.predict_map(PLACES, t=-1, aggregate=True) + 1e-9))
        self.true.set_data(*self.scene.locations[t].T)
        self.found.set_data(*online.locations_.T)
        self.map.set_title(f"Slot {t}")
        for curve, values in zip(self.curves, (online.window_history_, errors), strict=True):
            curve.set_data(np.arange(t + 1), values)
            top = max(*values, 10)
            curve.axes.set_ylim(-0.03 * top, 1.1 * top)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", nargs="?", type=Path, default="stream.gif")
    parser.add_argument("--period", type=int, default=40, help="slots between moves")
    arguments = parser.parse_args()
    output, period = arguments.output, arguments.period
    if not output.parent.is_dir():
        parser.error(f"the folder {output.parent} does not exist; create it or give another path")

    scene = make_moving_scene(n_slots=3 * period, period=period, random_state=0)
    online = OnlineCartographer(rank=2, grid=scene.grid)
    display, writer, errors = Display(scene), PillowWriter(fps=6), []
    with writer.saving(display.figure, output, dpi=80):
        for t, slot in enumerate(scene.Y.transpose(2, 0, 1)):
            online.partial_fit(slot, scene.gamma_m)
            errors.append(position_errors(scene.locations[t], online.locations_).mean())
            if (t + 1) % SLOTS_PER_FRAME == 0:
                display.show(online, errors)
                writer.grab_frame()
    print(f"Moves at slots {scene.change_points}; cuts at {online.change_points_}.")
    print(f"Median position error {np.median(errors):.1f} m. Saved the animation to {output}")


if __name__ == "__main__":
    main()
