"""The flags that the commands share, and the keywords of `deblur_file` that they stand for."""

import sys
from dataclasses import fields

from click import Choice
from cloup import option, option_group

from ..arrays import Keywords
from ..model import MAPS, METHODS, Options, parse_size
from .common import CLEANING, FILE, PATH, Numbers, file_or_part, files_or_parts, level_or_file

# Flags whose value may be left out. They are then an empty string.
_MAY_BE_BARE: Keywords = {"is_flag": False, "flag_value": ""}
_SOLVER_SETTINGS = ("alpha", "delta", "step", "omega", "rule", "scaled")

psf = option_group(
    "PSF",
    option(
        "--psf",
        multiple=True,
        metavar="PSF",
        help="A file or a model; 'fastdeblur psf -h' lists them. Repeat it to give one for each channel. "
        "Default: from the file's optics, or else from the image.",
    ),
    option("--clean-psf", is_flag=True, help=CLEANING),
    option(
        "--refine/--no-refine",
        default=None,
        help="Fit the PSF's width and shape to the image, or use it exactly as given. "
        "Default: fit only aberration that was not stated.",
    ),
)
setup = option_group(
    "Set-up",
    option(
        "--setup",
        type=FILE,
        metavar="TOML",
        help="Take the instrument's settings from this file. Flags overrule it.",
    ),
    option(
        "--save-setup",
        type=PATH,
        metavar="TOML",
        help="Save the optics or the PSF, the camera's figures, and the darks and flats, for --setup.",
    ),
)
axes = option_group(
    "Input",
    option("--axes", metavar="LETTERS", help="Say what the axes are, such as TZYX, if the file does not."),
    option("--channel-axis", type=int, help="The number of the axis that holds the channels."),
    option(
        "--channel", "channels", multiple=True, metavar="NAME", help="Restore only this channel. Repeatable."
    ),
    option("--hdu", help="Take this image of a FITS file: a number, NAME or NAME,VERSION."),
    option("--spacing", type=Numbers(), metavar="[Z,]Y,X", help="The pixel's size in micrometres."),
)
output = option_group(
    "Output",
    option(
        "-o",
        "--output",
        required=True,
        metavar="OUT",
        help="A file, whose ending picks the format; or a folder, if there are several.",
    ),
    option(
        "--report",
        metavar="[PNG]",
        help="Draw a picture of the run. Default name: OUT.report.png.",
        **_MAY_BE_BARE,
    ),
    option(
        "--save-flaws",
        metavar="[FILE]",
        help="Save a mask of the flaws that were found. Default name: OUT.flaws.tif.",
        **_MAY_BE_BARE,
    ),
    option(
        "--output-type",
        type=Choice(["float32", "uint16"]),
        help="If uint16 cannot hold the result, all channels are scaled alike. Default: float32.",
    ),
    option("--compress", is_flag=True, help="Compress the output, without loss."),
    option("--overwrite", is_flag=True, help="Replace outputs that exist."),
)
model = option_group(
    "Model",
    "These are chosen from the image unless they are given. Commas separate one value for each channel.",
    option("--weight", type=Numbers("auto"), help="Larger is smoother. Without --prior, it selects tv."),
    option("--prior", help="adaptive, tv, edges, smooth, or a blend such as 0.7*smooth+0.3*edges."),
    option(
        "--boundary", type=Choice(["open", "periodic"]), help="How the image's edges behave. Default: open."
    ),
    option("--bounds", type=Numbers(), metavar="LOW,HIGH", help="The limits of the result. Default: 0,inf."),
    option(
        "--background",
        callback=level_or_file,
        metavar="NUMBER|FILE",
        help="Light that was not blurred. It is taken off the result.",
    ),
    option(
        "--mask",
        callback=file_or_part,
        metavar="FILE",
        help="An image that is not zero where pixels are to be left out.",
    ),
    option(
        "--find-flaws/--no-find-flaws",
        default=None,
        help="Find hot pixels, cosmic rays, clipping and blank borders, and leave them out. Default: on.",
    ),
)
camera = option_group(
    "Camera",
    "These are taken from the file, or estimated, unless they are given.",
    option(
        "--gain", type=Numbers("auto"), help="Photons per image unit. 'auto' sets the file's figure aside."
    ),
    option("--offset", type=Numbers(), help="The value of no light. It is taken off the result."),
    option("--read-noise", type=Numbers(), help="The read noise, in photons rms."),
    option("--saturation", type=Numbers(), help="Leave out pixels at or above this value."),
    option(
        "--dark",
        callback=files_or_parts,
        multiple=True,
        metavar="FILE",
        help="A dark frame, with the offset in it. Several, or a folder of them, are averaged.",
    ),
    option(
        "--flat",
        callback=files_or_parts,
        multiple=True,
        metavar="FILE",
        help="A flat field, with its own dark taken off unless --bias is given. Several are averaged.",
    ),
    option(
        "--bias",
        callback=files_or_parts,
        multiple=True,
        metavar="FILE",
        help="Frames of no exposure. With them, darks are scaled by their time, and flats may be raw.",
    ),
)
grid = option_group(
    "Grid",
    option(
        "--debayer",
        metavar="[PATTERN]",
        help="Write a raw colour mosaic as RGB. Default pattern: from the file, or else from the pixels.",
        **_MAY_BE_BARE,
    ),
    option(
        "--upsample", type=int, metavar="FACTOR", help="Restore onto pixels that are 2, 3 or 4 times smaller."
    ),
    option("--deskew", is_flag=True, default=None, help="Stand a sheared light-sheet stack upright."),
)
measuring = option_group(
    "Measuring",
    option(
        "--add-residuals",
        is_flag=True,
        default=None,
        help="Add what the result leaves unexplained, so that faint light is unbiased.",
    ),
    option(
        "--save-errors",
        metavar="[FILE]",
        help="Save each pixel's error. Default: in a FITS output, or else as OUT.errors.tif.",
        **_MAY_BE_BARE,
    ),
    option(
        "--align-channels",
        metavar="[BEADS]",
        help="Take out the chromatic shift that the PSF's beads or stars show, or those in this file.",
        **_MAY_BE_BARE,
    ),
)
solver = option_group(
    "Solver",
    option(
        "--method",
        type=Choice([*METHODS], case_sensitive=False),
        default="auto",
        metavar="NAME",
        help=f"One of {', '.join(METHODS)}. Default: auto.",
    ),
    option("--tol", type=float, help="When to stop. With 0, exactly --max-iter iterations are run."),
    option("--max-iter", type=int, help="The most iterations."),
    option(
        "--dtype", type=Choice(["float32", "float64"]), help="The precision of the work. Default: float32."
    ),
    option("--alpha", type=float, help="The penalty of the paper's solvers."),
    option("--delta", type=float, help="The curvature of iadmnd and iadmnda."),
    option("--step", type=float, help="The step of plad."),
    option("--omega", metavar="RULE", help="The step rule of iadmnd and iadmnda: projected or feasible."),
    option("--rule", help="The curvature rule of iadmnda: barzilai-borwein or safeguarded."),
    option(
        "--scaled/--no-scaled",
        default=None,
        help="Scale the step of iadmnd and iadmnda by the local light. Default: on dark images.",
    ),
)
resources = option_group(
    "Resources",
    option("--threads", type=int, help="The number of threads. Default: the cores that are available."),
    option("--memory", metavar="SIZE", help="A budget such as 2GB. A larger job runs in tiles."),
    option("--scheduler", metavar="ADDRESS", help="Solve the tiles on this Dask cluster."),
)
messages = option_group(
    "Messages",
    option("--progress/--no-progress", default=None, help="Show a progress bar. Default: on a terminal."),
    option("--json", "as_json", is_flag=True, help="Print a line of JSON for each input."),
    option("-q", "--quiet", is_flag=True, help="Print only errors."),
)


def settings_from(flags: Keywords, quiet: bool) -> Keywords:
    """The keywords of `deblur_file`. Every mistake that can be seen without a file is refused now.

    The report and the flaws stay as they were given, since `with_side_files` names them after each output.
    """
    from ..batch.request import FILE_SETTINGS
    from ..files.named import require_picture
    from ..inputs import files_in_setup
    from ..psf import specs

    settings = {name: value for name, value in flags.items() if value is not None and value != ()}
    settings.setdefault("progress", sys.stderr.isatty() and not quiet)
    for name in ("images", "channels"):
        if name in settings:
            settings[name] = list(settings[name])
    for name in ("save_errors", "align_channels", "debayer"):
        if settings.get(name) == "":
            settings[name] = True
    if "," in settings.get("prior", ""):
        settings["prior"] = tuple(settings["prior"].split(","))
    if isinstance(settings.get("spacing"), float):
        settings["spacing"] = (settings["spacing"],) * 2

    method = METHODS[settings["method"]]
    own = {name: settings.pop(name) for name in _SOLVER_SETTINGS if name in settings}
    if stray := own.keys() - {field.name for field in fields(method)}:
        raise ValueError(f"--{stray.pop()} is not a setting of --method {method.name}")
    settings["method"] = method(**own)

    if settings["overwrite"] and settings.get("skip_existing"):
        raise ValueError("give --overwrite or --skip-existing, not both")
    if settings.get("report") and not settings["report"].lower().endswith(".png"):
        raise ValueError("--report takes a .png name; put it last to use the default name")
    if "memory" in settings:
        parse_size(settings["memory"])
    psfs = list(settings.pop("psf", ["auto"]))
    for spec in psfs:
        require_picture(specs.parse(spec))
    files = [name for name, value in settings.items() if name in MAPS and isinstance(value, str | list)]
    Options.checked(
        **{name: value for name, value in settings.items() if name not in [*FILE_SETTINGS, *files, "setup"]}
    )
    files_in_setup(settings)
    return settings | {"psf": psfs if len(psfs) > 1 else psfs[0]}


def with_side_files(settings: Keywords, target: object) -> Keywords:
    """Give the report and the flaws their default names beside this output, if their flags had none."""
    defaults = {"report": f"{target}.report.png", "save_flaws": f"{target}.flaws.tif"}
    return settings | {name: path for name, path in defaults.items() if settings.get(name) == ""}
