"""The work of ``statespace particles``."""

import functools
import itertools
import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from statespace.cli.job import Job
from statespace.core.errors import InputError, listing
from statespace.io.images import ImageFacts, count_frames, read_images, write_labels
from statespace.io.source import counted
from statespace.models.particles import TEMPLATES, Census, find_particles
from statespace.models.particles.plots import SURE, plot_histograms
from statespace.models.particles.templates import Template
from statespace.report import Report

MOST_PICTURES = 4


def parse_crop(text: str | None) -> list[int] | None:
    if text is None:
        return None
    if not re.fullmatch(r"\s*\d{1,9}([,\s]+\d{1,9}){3}\s*", text):
        raise InputError(f"--crop takes X,Y,WIDTH,HEIGHT in pixels, such as 0,0,512,480, not {text!r}.")
    return [int(number) for number in re.findall(r"\d+", text)]


def parse_shapes(text: str | None) -> Sequence[Template]:
    known = {template.name: template for template in TEMPLATES}
    names = dict.fromkeys(re.findall(r"[^,\s]+", (text or "").lower()) or known)
    if strange := [repr(name) for name in names if name not in known]:
        raise InputError(f"--shapes takes {listing(known, 'or')}, not {listing(strange, 'or')}.")
    return [known[name] for name in names]


def run_particles(
    images: list[tuple[Path, ImageFacts]],
    out: Path,
    pixel_size: float | None,
    start: Path | None = None,
    **settings: Any,
) -> None:
    files, frames = [file for file, _ in images], sum(len(facts.shapes) for _, facts in images)
    pictures = ["labels.png"] if frames == 1 else [f"labels_{number:04}.png" for number in range(1, frames + 1)]
    job = Job(
        "particles",
        out,
        [*files, *filter(None, [start])],
        ["particles.csv", "count.csv", *["sizes.csv"] * (frames > 1), *pictures],
    )
    shown = set(np.linspace(1, frames, MOST_PICTURES).round())
    tables, counts, figures, outputs, qualities = {}, {}, {}, {}, {}
    with job.working("Reading"):
        sizes, unit = _pixel_sizes(images, pixel_size, job.notes)
        starts = _starts(start, frames)
        for number, (image, size) in enumerate(_frames(images, sizes, settings["hide_writing"]), 1):
            job.say(f"Sampling frame {number} of {frames}" if frames > 1 else "Sampling")
            census = find_particles(image, pixel_size=1.0 if size is None else size, start=next(starts), **settings)
            tables[number], counts[number], qualities[number] = census.table, census.counts, census.quality
            outputs[pictures[number - 1]] = _kept_small(census.labels)
            if number in shown:
                figures[number] = census.plot()
        table, count = pd.concat(tables, names=["frame"]), pd.concat(counts, names=["frame"]).to_frame()
        if frames == 1:
            table, count = table.droplevel(0), count.droplevel(0)
        poor = {number: quality.warning for number, quality in qualities.items() if quality.warning}
        job.warning = _warning(poor, frames)
        job.notes = [note for note in job.notes if note not in poor.values()] + _notes(
            census, table, frames, settings["bright"] or settings["dark"]
        )
        where = files[0].name if frames == 1 else counted(frames, "frame")
        headline = f"Found {counted(len(table), 'particle')} in {where}, {table['on_edge'].sum()} of them on the edge."
        headline += f" Lengths are in {unit}."
        by_shape, report = _by_shape(table), job.report(f"The particles in {where}", headline)
        _draw(report, figures, frames > 1)
        if len(table):
            names = [template.name for template in settings["templates"]]
            report.figure(plot_histograms(table, names, unit), "The sizes leave out particles on the edge.")
            report.table(by_shape, f"Lengths are in {unit}.")
        report.heading("The number of particles")
        report.table(count, "Its posterior probability.")
        written: dict[str, Any] = {"particles.csv": table.reset_index(), "count.csv": count.reset_index()}
        if frames > 1:
            written["sizes.csv"] = table[~table["on_edge"]].reset_index()[["frame", "radius"]]
        facts: dict[str, Any] = {
            "poor_fit": bool(poor),
            "fit_score": min(quality.score for quality in qualities.values()),
        }
        facts |= {
            "bright": census.survey.contrast < 0,
            "particles": len(table),
            "frames": frames,
            "shapes": by_shape["particles"].to_dict(),
        }
        facts |= {"count": count.reset_index().to_dict("records"), "pixel_size": sizes[-1], "unit": unit}
        job.write(census.fit, report, written | outputs, **facts, binning=census.survey.binning)
    job.show(headline, *[by_shape] * bool(len(table)))


def _pixel_sizes(images: list[tuple[Path, ImageFacts]], given: float | None, notes: list[str]) -> tuple[list[Any], str]:
    """Each file's, and their one unit."""
    notes += [note for _, facts in images for note in facts.notes]
    stored = [facts.pixel_size for _, facts in images if facts.pixel_size]
    if any(abs(size.aspect - 1) > 0.01 for size in stored):
        notes.append("The pixels are not square, but were taken to be: areas hold, and shapes are stretched.")
    if given is not None:
        notes += [f"--pixel-size overrides the file's own, {x.length:.4g} {x.unit}." for x in stored[:1]]
        return [given] * len(images), "the unit of --pixel-size"
    if len(stored) < len(images):
        notes += ["Only some of the files store a pixel size, so none was used."] * bool(stored)
        return [None] * len(images), "pixels"
    notes.append(f"Took the pixel size that {images[0][0].name} stores, {stored[0].length:.4g} {stored[0].unit}.")
    return [size.converted(stored[0].unit).length for size in stored], stored[0].unit


def _frames(images: list[tuple[Path, ImageFacts]], sizes: list[Any], hide: bool) -> Iterator[tuple[np.ndarray, Any]]:
    """Each with its pixel size, and without the strip of data that its file declares."""
    for (file, facts), size in zip(images, sizes, strict=True):
        for image in read_images(file):
            image[len(image) - facts.strip * hide :] = np.nan
            yield image, size


def _starts(path: Path | None, frames: int) -> Iterator[np.ndarray | None]:
    if path is None:
        return itertools.repeat(None)
    if (given := count_frames(path)) != frames:
        raise InputError(f"--start must have labels for each of {counted(frames, 'frame')}, but {path} has {given}.")
    return read_images(path)


def _warning(poor: dict[int, str], frames: int) -> str | None:
    """That of the first frame with a poor fit, and which the others are."""
    if not poor or frames == 1:
        return poor.get(1)
    return f"{poor[min(poor)]} This holds for {len(poor)} of {frames} frames: {', '.join(map(str, poor))}."


def _by_shape(table: pd.DataFrame) -> pd.DataFrame:
    medians = {"median_radius": ("radius", "median"), "median_aspect": ("aspect_ratio", "median")}
    return table.groupby("shape").agg(particles=("area", "size"), **medians)


def _draw(report: Report, figures: dict[int, Any], numbered: bool) -> None:
    caption = f"Outlines by shape. Dashed ones are in under {SURE:.0%} of the draws."
    for number, figure in figures.items():
        report.figure(figure, f"Frame {number}. " * numbered + caption)


def _kept_small(labels: np.ndarray) -> Callable[[Path], None]:
    """A writer of these labels that holds them compressed, since a film has many."""
    return functools.partial(_write_packed, zlib.compress(labels.tobytes(), 1), labels.shape)


def _write_packed(packed: bytes, shape: tuple[int, ...], path: Path) -> None:
    write_labels(path, np.frombuffer(zlib.decompress(packed), np.uint16).reshape(shape))


def _notes(last: Census, table: pd.DataFrame, frames: int, polarity_given: bool) -> list[str]:
    notes = []
    if last.survey.hidden.any():
        notes.append(f"{last.survey.hidden.mean():.1%} of the image was left out as writing; --keep-writing keeps it.")
    if doubtful := int((table["existence_probability"] < SURE).sum()):
        notes.append(f"{counted(doubtful, 'particle')} may be split or joined wrongly: see existence_probability.")
    if not polarity_given and len(last.table):
        taken, other = ("lighter", "--dark") if last.survey.contrast < 0 else ("darker", "--bright")
        notes.append(f"The particles were taken to be {taken} than the background; {other} overrides that.")
    if frames > 1:
        notes.append("Track the sizes with: statespace density sizes.csv --time frame --value radius")
        notes.append("fit.nc and the parameters in summary.json are those of the last frame.")
    return notes
