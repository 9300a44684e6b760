"""The chart of the batches' times."""

from collections.abc import Mapping, Sequence

import jax
from matplotlib.figure import Figure

from benchmarks.speed.batches import Entry

MOST_PANELS = 3


def draw(fields: Mapping[str, Sequence[Entry]], count: int, path: str) -> None:
    shown = list(fields.items())[:MOST_PANELS]
    figure = Figure((2 + 3 * len(shown), 2.6), layout="constrained")
    axes = figure.subplots(1, len(shown), sharey=True, squeeze=False)[0]
    for ax, (name, field) in zip(axes, shown, strict=True):
        entries = [field[0], *(entry for entry in field if entry.is_rival)]
        labels = [f"{entry.name.split()[0].strip(',')}, {entry.schedule}" for entry in entries]
        times = [1e3 * min(entry.times) for entry in entries]
        bars = ax.barh(labels, times, color=["C0"] + ["0.7"] * (len(entries) - 1))
        ax.bar_label(bars, [f"{time:,.0f} ms" for time in times], padding=3)
        ax.set(title=name, xlim=(0, 1.35 * max(times)), xticks=[])
        ax.spines[["top", "right", "bottom"]].set_visible(False)
    axes[0].invert_yaxis()
    device = jax.devices()[0].device_kind
    figure.suptitle(f"Time for {count:,} solves (JAX {jax.__version__}, {device}, float64)")
    figure.savefig(path)
    print(f"The chart is in {path}.")
