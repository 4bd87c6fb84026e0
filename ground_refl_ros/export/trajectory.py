"""What `localize` writes: the trajectory, a row for each match, and a plot."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from ground_refl_ros.kernels import Array
from ground_refl_ros.localization.accuracy import Errors
from ground_refl_ros.localization.estimate import Estimate
from ground_refl_ros.localization.states import STATES
from ground_refl_ros.sensing import rigid
from ground_refl_ros.sensing.pose import Pose
from ground_refl_ros.store import files

COLUMNS = "stamp,x,y,yaw,state,var_x,cov_xy,var_y,var_yaw,score,milliseconds,reason"
_COLOURS = dict(zip(STATES, ("tab:gray", "tab:green", "tab:orange", "tab:red"), strict=True))


def planar(poses: Iterable[Pose]) -> Array:
    """(N, 3) x, y and heading."""
    return np.array([[*one.xy, one.heading()] for one in poses])


def write_tum(estimates: Sequence[Estimate], path: Path) -> None:
    lines = (f"{one.stamp:.6f} {' '.join(f'{value:.7f}' for value in one.pose.columns())}\n" for one in estimates)
    files.write_bytes(path, (line.encode() for line in lines))


def write_matches(estimates: Sequence[Estimate], milliseconds: Sequence[float], path: Path) -> None:
    def row(one: Estimate, spent: float) -> bytes:
        spread = ",".join(f"{one.covariance[index]:.6e}" for index in ((0, 0), (0, 1), (1, 1), (2, 2)))
        pose = f"{one.pose.xy[0]:.4f},{one.pose.xy[1]:.4f},{one.pose.heading():.6f}"
        return f'{one.stamp:.6f},{pose},{one.state},{spread},{one.score:.4f},{spent:.2f},"{one.reason}"\n'.encode()

    files.write_bytes(path, [f"{COLUMNS}\n".encode(), *map(row, estimates, milliseconds)])


def plot(estimates: Sequence[Estimate], errors: Errors | None, path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    figure = Figure(figsize=(12 if errors else 7, 6.5), layout="constrained")
    axes = figure.subplots(3, 2 if errors else 1, sharex=True, squeeze=False)
    time = np.array([one.stamp - estimates[0].stamp for one in estimates])
    change = planar(one.pose for one in estimates) - planar(one.given for one in estimates)
    change[:, 2] = rigid.wrap(change[:, 2]) * 1e3
    for axis, values, label in zip(axes[:, 0], change.T, ("x (m)", "y (m)", "heading (mrad)"), strict=True):
        axis.scatter(time, values, s=5, c=[_COLOURS[one.state] for one in estimates])
        axis.set_ylabel(label)
    axes[0, 0].set_title("Correction of the INS")
    handles = [
        Line2D([], [], marker="o", linestyle="", color=colour, label=state) for state, colour in _COLOURS.items()
    ]
    axes[0, 0].legend(handles=handles, ncol=4, fontsize="small")
    if errors:
        axes[0, 1].set_title("Error against the reference, with the reported 3 sigma")
        for k, (label, scale) in enumerate([("along (cm)", 100), ("across (cm)", 100), ("heading (mrad)", 1000)]):
            error, band = errors.error[:, k] * scale, 3 * errors.sigma[:, k] * scale
            axes[k, 1].fill_between(errors.time, -band, band, alpha=0.2)
            axes[k, 1].plot(errors.time, error, linewidth=1)
            reach = 1.5 * max(np.quantile(abs(error), 0.9), np.median(band))
            axes[k, 1].set(ylabel=label, ylim=(-reach, reach))
    for axis in axes[-1]:
        axis.set_xlabel("time (s)")
    with files.replacing(path) as partial:
        figure.savefig(partial, dpi=100)
