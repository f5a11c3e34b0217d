"""Pictures and microscopes' files, as gray images with the size of their pixels."""

from statespace.io.images.reading import ImageFacts, count_frames, describe_images, read_images, write_labels
from statespace.io.images.stack import MOST_FRAMES, MOST_PIXELS, PixelSize, require_analyzable

__all__ = [
    "MOST_FRAMES",
    "MOST_PIXELS",
    "ImageFacts",
    "PixelSize",
    "count_frames",
    "describe_images",
    "read_images",
    "require_analyzable",
    "write_labels",
]
