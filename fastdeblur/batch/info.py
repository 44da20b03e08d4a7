"""What a file holds, and what a run with no settings would take from it. No pixel is read."""

from ..arrays import Json
from ..calibrate import metadata
from ..files import formats
from ..model.image import BY_CHANNEL, Image, channel_count, nth, of_channel
from ..psf.sources import automatic


def described(name: str) -> list[Json]:
    path, pick = formats.split_name(name)
    images = formats.images_in(path)
    restored = formats.picked(images, [] if pick is None else [pick], path)
    return [_image(metadata.with_sweep(image), n, n in restored) for n, image in enumerate(images)]


def _image(image: Image, number: int, restored: bool) -> Json:
    """Describe one image, and the PSF that each of its channels would get."""
    channels = []
    missing = []
    passing = metadata.transmitted(image)
    for channel in range(channel_count(image)):
        parameters = {name: value for name in BY_CHANNEL if (value := of_channel(image, name, channel))}
        plan = "none, it passes through"
        if channel not in passing:
            optics, advice = automatic(image, channel)
            plan = str(optics) if optics else "from stars or beads in the image, or else fitted to it"
            missing += [advice] if advice else []
        name = nth(image.channels, channel) or ""
        channels.append({"name": name, **parameters, "psf": plan})
    if not image.spacing and not missing:
        missing.append("the pixel size, which a PSF computed from optics needs: give --spacing")
    if "Q" in image.axes:
        missing.append("what the stack is, so it goes plane by plane: --axes ZYX says that it is depth")
    notes = [finding.message for finding in image.findings]
    if pattern := image.mosaic:
        notes.append(f"a raw colour mosaic ({pattern})")
    if image.record:
        notes.append(f"already restored, by fastdeblur {image.record.get('fastdeblur')}")
    instrument = {k: v for k, v in image.instrument.items() if k not in BY_CHANNEL}
    found: Json = dict(
        key=(*image.listing.keys, str(number))[0], name=image.name, restored=restored, axes=image.axes
    )
    found |= dict(shape=image.data.shape, dtype=image.data.dtype.name, spacing=image.spacing, unit=image.unit)
    found |= dict(interval=image.interval, instrument=instrument, channels=channels)
    return found | dict(quality=[*image.quality.planes], missing=[*dict.fromkeys(missing)], notes=notes)
