"""From whatever a user passes to an `Image` and `Options`, and from a result back to the user's kind.

This is the edge of the core. The file formats are imported only if a file is named.
"""

import os
from dataclasses import replace
from typing import Any

from ..arrays import Keywords
from ..calibrate import metadata
from ..model import MAPS, Options, is_nddata, pixels_of
from ..model.image import Image
from ..model.options import EXPOSURES
from ..model.setup import Setup
from ..psf import specs
from ..psf.sources import PsfLike
from ..result import Result


def options_from(psf: PsfLike, keywords: Keywords, image: Any = None) -> Options:
    """Check the keywords of `deblur`, parse the PSF's specs, and open the files that any of them name.

    If the `image` is an xarray, maps that are xarrays are lined up with it.
    """
    if hasattr(image, "dims"):
        from .xarrays import aligned

        keywords = {name: aligned(image, value) for name, value in keywords.items()}
    setup, keywords = with_saved(keywords)
    clean_psf = keywords.pop("clean_psf", False) if setup else False
    given = dict(keywords)
    frames: dict[str, list[Image]] = {}
    for name in (name for name in MAPS if is_named(keywords.get(name))):
        from ..files import named

        if name in EXPOSURES:
            frames[name] = named.exposures(keywords[name])
        given[name] = [one.data for one in frames[name]] if name in frames else named.map_in(keywords[name])
    align = keywords.get("align_channels")
    return replace(
        Options.checked(**given),
        psf=_parsed(psf),
        setup=setup and _with_psfs(setup),
        clean_psf=clean_psf and isinstance(psf, str) and psf == "auto",
        beads=_parsed(f"beads:{os.fspath(align)}") if isinstance(align, str | os.PathLike) else None,
        dark_exposures=tuple(dark.exposure or 0 for dark in frames.get("dark", ())),
        flat_filters=tuple(flat.filter for flat in frames.get("flat", ())),
    )


def with_saved(keywords: Keywords) -> tuple[Setup | None, Keywords]:
    """Read any set-up that the keywords name, and let its darks, flats and beads fill their gaps."""
    keywords = dict(keywords)
    if (name := keywords.pop("setup", None)) is None:
        return None, keywords
    if not isinstance(name, str | os.PathLike):
        raise TypeError(f"setup must be the path of a file that --save-setup wrote, not {name!r}")
    from ..files import setups

    setup, saved = setups.read(name)
    unstated = (key for key in saved if keywords.get(key) is None or keywords[key] is False)
    return setup, keywords | {key: saved[key] for key in unstated}


def files_in_setup(keywords: Keywords) -> list[Any]:
    """The paths and specs in any set-up that these keywords name."""
    setup, saved = with_saved({"setup": keywords.get("setup")})
    tables = (setup.shared, *setup.channels) if setup else ()
    return [*saved.values(), *(table["psf"] for table in tables if "psf" in table)]


def _with_psfs(setup: Setup) -> Setup:
    shared, *channels = (
        one | {"psf": _parsed(one["psf"])} if "psf" in one else one for one in (setup.shared, *setup.channels)
    )
    return replace(setup, shared=shared, channels=channels)


def is_named(value: Any) -> bool:
    """Whether this is a text or a path, or a list with one in it."""
    listed = isinstance(value, list | tuple)
    return isinstance(value, str | os.PathLike) or (listed and any(map(is_named, value)))


def _parsed(psf: Any) -> Any:
    """Put a `Spec` in the place of each text or path."""
    if not is_named(psf):
        return psf
    if isinstance(psf, list | tuple):
        return list(map(_parsed, psf))
    if (spec := specs.parse(psf)).path is None:
        return spec
    from ..files import named

    return named.with_picture(spec)


def as_image(given: Any, options: Options) -> tuple[Image, Options]:
    """Make an `Image` of any kind of input. The options come back as they suit it."""
    pixels, mask = pixels_of(given)
    if isinstance(given, Image):
        if len(given.axes) != pixels.ndim:
            raise ValueError(f"axes {given.axes!r} do not fit data of shape {pixels.shape}")
        return metadata.as_stated(replace(given, data=pixels), options), options
    if is_nddata(given):
        from ..files import nddata

        if options.error_map is None and options.weight_map is None:
            options = replace(options, error_map=nddata.standard_errors(given))
        return metadata.as_stated(replace(nddata.as_image(given), data=pixels, mask=mask), options), options
    if hasattr(given, "dims"):
        from . import xarrays

        if xarrays.letters_of(given):
            image, options = xarrays.as_image(given, pixels, options)
            return metadata.as_stated(image, options), options
    if options.setup is not None and options.spacing is None:
        spatial = pixels.ndim - (options.channel_axis is not None)
        options = replace(options, spacing=options.setup.spacing[-spatial:] or None)
    return metadata.plain_image(pixels, mask, options), options


def like(given: Any, result: Result) -> Result:
    """Give a result's image the class of the input, if that is an `NDData` or an xarray."""
    if is_nddata(given):
        from ..files import nddata

        return replace(result, image=nddata.like(given, result.image, result.error, result._upsample))
    if hasattr(given, "dims"):
        from . import xarrays

        return xarrays.like(given, result) if xarrays.letters_of(given) else result
    return result
