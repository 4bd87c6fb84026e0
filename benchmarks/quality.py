"""Map quality: every method, the paper's variants and an ablation of `fused`, on simulated and real drives."""

import shutil
from pathlib import Path

import numpy as np

import common
from ground_refl_ros.config import Markings, Paper
from ground_refl_ros.export import comparison
from ground_refl_ros.export.layer import display_range
from ground_refl_ros.mapping import baselines, fusion, paper
from ground_refl_ros.mapping.fusion import Recipe
from ground_refl_ros.mapping.levelling import unlevelled
from ground_refl_ros.mapping.perspectives import CELLS, CORE, SIDE, TILE
from ground_refl_ros.markings import scoring
from ground_refl_ros.markings.extraction import extract
from ground_refl_ros.simulation.drive import Simulation
from ground_refl_ros.simulation.quality import Truth
from ground_refl_ros.simulation.scenes import SCENES, Vehicle
from ground_refl_ros.store.catalog import Catalog
from ground_refl_ros.store.folder import MapFolder
from ground_refl_ros.store.mosaic import bounds, stitch
from ground_refl_ros.workflows.reconstruction import compare_lasers, read_blocks
from real_sharpness import detail

BLUR = 8  # cells


def by_paper(**settings):
    return lambda legs: paper.reconstruct([one for one, _ in legs], Paper(**settings))[0]


def by_fusion(levelled=True, **steps):
    def run(legs):
        return fusion.reconstruct(
            [(one, known["fused"] if levelled else unlevelled()) for one, known in legs], Recipe(**steps)
        )[0]

    return run


def lasers_seen(legs):
    return sum(np.bincount(one.cell, minlength=CELLS) for one, _ in legs)


def confidence(legs):
    return fusion.reconstruct([(one, known["fused"]) for one, known in legs])[1]


METHODS = {
    "`mean`": lambda legs: baselines.reconstruct([(one, None) for one, _ in legs])[0],
    "`calibrated`": lambda legs: baselines.reconstruct([(one, known["calibrated"]) for one, known in legs])[0],
    "`paper`, all": by_paper(),
    "`paper`, all, denoised": by_paper(denoise=True),
    "`paper`, top 5": by_paper(perspectives=5),
    "`paper`, top 5, denoised": by_paper(perspectives=5, denoise=True),
    "`fused`": by_fusion(),
    "without levelling": by_fusion(levelled=False),
    "without weights": by_fusion(weighted=False),
    "without the cap": by_fusion(cap=1e6),
    "without local offsets": by_fusion(local_offsets=False),
    "without gradients": by_fusion(gradients=0.0),
    "without screening": by_fusion(screening=1e-3),
    "without denoising": by_fusion(denoising=False),
}
PICTURED = {"`mean`": "mean", "`calibrated`": "calibrated", "`paper`, all": "paper", "`fused`": "fused"}


class Perspectives:
    """A map's perspectives in memory, from which any method can make a raster."""

    def __init__(self, path: Path):
        catalog = Catalog(MapFolder.open(path))
        catalog.refresh()
        known = {
            name: {one: compare_lasers(leg, one) for one in ("fused", "calibrated")}
            for name, leg in catalog.legs.items()
        }
        self.tiles = {
            key: [(read_blocks(blocks), known[leg]) for leg, blocks in plan.blocks.items()]
            for key, plan in catalog.plans.items()
        }

    def raster(self, method):
        return stitch(
            lambda key: method(self.tiles[key]).reshape(SIDE, SIDE)[CORE] if key in self.tiles else None,
            *bounds(self.tiles),
            0.1,
        )


def agreement(even, odd, cells):
    a, b = detail(even.values, BLUR), detail(odd.window(even.corner, even.values.shape), BLUR)
    return np.corrcoef(a[cells], b[cells])[0, 1]


def paint_contrast(even, odd):
    """How far paint rises in the even lasers' map, in percent of its range of grey. The odd ones say where paint is."""
    rasters = [even.raster(METHODS[method]) for method in ("`fused`", "`calibrated`")]
    fused, calibrated, height = (
        odd.raster(run).window(rasters[0].corner, rasters[0].values.shape)
        for run in (METHODS["`fused`"], METHODS["`calibrated`"], lambda legs: legs[0][0].height)
    )
    paint = extract((fused + calibrated) / 2, height, 0.1, Markings())
    shares = [np.nanmean(detail(one.values, BLUR)[paint]) / np.ptp(display_range(one.values)) for one in rasters]
    return f"{shares[0]:.0%} ({shares[1]:.0%})"


def seam(raster):
    """The mean step across tile borders over that beside them, and in brackets the 95th percentile of other columns."""
    sums = np.zeros((2, TILE))
    for image in (raster.values, raster.values.T):
        steps = abs(np.diff(image, axis=1, append=np.nan))
        beside = (np.roll(steps, 2, axis=1) + np.roll(steps, -2, axis=1)) / 2
        both = np.isfinite(steps + beside)
        sums += [np.where(both, one, 0).sum(axis=0).reshape(-1, TILE).sum(axis=0) for one in (steps, beside)]
    ratios = sums[0] / sums[1]
    return f"{ratios[-1]:.2f} ({np.nanquantile(ratios[:-1], 0.95):.2f})"


def marking_score(raster, height, truth, cells, confidence=None):
    values = truth.under(raster)
    found = np.where(cells & truth.road, extract(values, height, 0.1, Markings(), confidence), np.nan)
    return scoring.score(scoring.count_cells(found, (truth.paint >= 0.5).astype(float))), np.nanmean(found)


def simulated():
    columns, facts, pictures, regions = {}, [], [], []
    drives = [
        (scene, Vehicle(curved=curved)) for curved in (False, True) for scene in ("cruise", "stop", "uturn", "bare")
    ]
    for scene, vehicle in [*drives, ("cruise", Vehicle(sensors=4))]:
        name = f"{scene}, {'4 sensors' if vehicle.sensors == 4 else 'curved' if vehicle.curved else 'linear'}"
        simulation = Simulation(SCENES[scene], vehicle)
        bag = common.simulated_bag(name, simulation)
        truth, stored = Truth.load(bag), Perspectives(common.mapped(bag))
        shutil.rmtree(bag)
        well = truth.under(stored.raster(lasers_seen)) >= 3
        rasters = {method: stored.raster(run) for method, run in METHODS.items()}
        columns[name] = [truth.decibels(raster, well) for raster in rasters.values()]
        fused, calibrated = rasters["`fused`"], rasters["`calibrated`"]
        height = truth.under(stored.raster(lambda legs: legs[0][0].height))
        ours, share = marking_score(fused, height, truth, well, truth.under(stored.raster(confidence)))
        theirs, _ = marking_score(calibrated, height, truth, well)
        paint = (
            f"{share:.3%} called paint"
            if scene == "bare"
            else f"{ours.completeness:.3f} / {ours.correctness:.3f} / {ours.f:.3f}"
        )
        lead = [truth.decibels(fused, cells) - truth.decibels(calibrated, cells) for cells in (well, None)]
        covered = np.isfinite(truth.under(fused))[well & truth.road].mean()
        facts.append(
            [
                name,
                f"{lead[0]:.1f}",
                f"{lead[1]:.1f}",
                f"{covered:.0%}",
                seam(fused),
                paint,
                "" if scene == "bare" else f"{theirs.f:.3f}",
            ]
        )
        if vehicle == Vehicle() and scene != "bare":
            x, y = simulation.truth[len(simulation.truth) // 2, 1:3]
            pictures.append({f"{scene}: {title}": rasters[method] for method, title in PICTURED.items()})
            regions.append((x - 18, y - 12, x + 14, y + 10))
    rows = [[method, *(f"{column[k]:.1f}" for column in columns.values())] for k, method in enumerate(METHODS)]
    common.table("Simulated: dB against the truth, on road cells that three lasers saw", ["Method", *columns], rows)
    header = [
        "Drive",
        "Lead over `calibrated`, dB",
        "The same, every road cell",
        "Covered",
        "Seam",
        "Markings: completeness / correctness / F",
        "F on `calibrated`",
    ]
    common.table("Simulated: `fused`", header, facts)
    comparison.draw(pictures, regions, common.OUT / "artifacts.png")
    before, after = pictures[1]["stop: mean"], pictures[1]["stop: fused"]
    comparison.draw(
        [{"Mean of the returns": before, "ground_refl_ros": after}], regions[1:2], common.OUT / "before-after.png", 5.0
    )


def real():
    columns, seams, contrasts = {}, [], []
    for drive in common.REAL:
        even, odd = (Perspectives(common.mapped(common.real_bag(drive, "--lasers", half))) for half in ("even", "odd"))
        counts = even.raster(lasers_seen)
        cells = np.minimum(counts.values, odd.raster(lasers_seen).window(counts.corner, counts.values.shape)) >= (
            1 if drive == "carpark" else 3
        )
        columns[drive] = [agreement(even.raster(run), odd.raster(run), cells) for run in METHODS.values()]
        contrasts.append(paint_contrast(even, odd))
        whole = Perspectives(common.mapped(common.real_bag(drive)))
        rasters = {title: whole.raster(METHODS[method]) for method, title in PICTURED.items()}
        seams.append(seam(rasters["fused"]))
        x, y = np.median(np.loadtxt(f"{common.real_bag(drive)}.tum")[:, 1:3], axis=0)
        pairs = [dict(list(rasters.items())[k : k + 2]) for k in (0, 2)]
        comparison.draw(pairs, [(x - 25, y - 15, x + 15, y + 11)] * 2, common.OUT / f"real-{drive}.png", 8.0)
    rows = [[method, *(f"{column[k]:.3f}" for column in columns.values())] for k, method in enumerate(METHODS)]
    common.table(
        "Real: agreement of the even lasers' map with the odd ones'",
        ["Method", *columns],
        [*rows, ["Seam of `fused`", *seams], ["Paint in `fused` (and `calibrated`)", *contrasts]],
    )


if __name__ == "__main__":
    simulated()
    if common.REAL:
        real()
    print(f"\nPictures are in {common.OUT}")
