// Plugins > Fast Deblur: runs fastdeblur on the open image. "fastdeblur fiji" wrote this file.

var asking, unit;
python = @PYTHON@;
microscopes = newArray("automatic", "widefield", "confocal", "spinning disc", "STED", "light sheet", "two-photon");

requires("1.53f");
source = getImageID();
title = getTitle();
// In a macro, only the macro's own arguments count.
asking = matches("" + call("ij.Macro.getOptions"), "|0|null");
getVoxelSize(width, height, depth, unit);
Stack.getDimensions(columns, rows, channels, slices, frames);
Stack.getPosition(channel, slice, frame);
pixel = inMicrometres(width);
step = inMicrometres(depth);

Dialog.create("Fast Deblur");
Dialog.addFile("Setup", kept("setup", ""));
Dialog.addMessage("Leave blank whatever the set-up or the image's own file says.");
Dialog.addChoice("Microscope", microscopes, kept("microscope", microscopes[0]));
Dialog.addString("Aperture (NA)", kept("na", ""), 8);
Dialog.addString("Immersion index", kept("index", ""), 8);
Dialog.addString("Emission (nm, by channel)", kept("wavelength", ""), 24);
Dialog.addString("More optics (pinhole=1)", kept("more", ""), 24);
Dialog.addString("Pixel size (microns)", pixel, 8);
if (slices > 1) Dialog.addString("Step in z (microns)", step, 8);
Dialog.addMessage("In place of the optics: a PSF's file, beads:FILE, or a shape such as gaussian:1.5.");
Dialog.addFile("PSF", kept("psf", ""));
Dialog.addString("Flags (--add-residuals)", kept("flags", ""), 24);
Dialog.show();
setup = keep("setup", Dialog.getString());
microscope = keep("microscope", Dialog.getChoice());
na = keep("na", Dialog.getString());
index = keep("index", Dialog.getString());
wavelength = keep("wavelength", Dialog.getString());
more = keep("more", Dialog.getString());
newPixel = Dialog.getString();
newStep = step;
if (slices > 1) newStep = Dialog.getString();
psf = keep("psf", Dialog.getString());
flags = keep("flags", Dialog.getString());
if (!asking && pixel != "" && (newPixel != pixel || newStep != step))
    print("Fast Deblur: warning: the macro's voxel size overrules that of " + title);

folder = getDirectory("temp") + "fastdeblur-" + d2s(getTime(), 0) + "-" + d2s(random * 1e9, 0) + File.separator;
File.makeDirectory(folder);
hidden = is("Batch Mode");
if (!hidden) setBatchMode(true);
selected = selectionType() >= 0;
run("Select None");
run("Duplicate...", "title=in duplicate");
saveAs("Tiff", folder + "in.tif");
close();
selectImage(source);
if (selected) run("Restore Selection");
if (!hidden) setBatchMode(false);

setOption("WaitForCompletion", false);
exec(python, "-P", "-m", "fastdeblur.cli.fiji", folder, "setup=" + setup, "microscope=" + microscope,
    "na=" + na, "index=" + index, "wavelength=" + wavelength, "more=" + more, "psf=" + psf, "flags=" + flags,
    "pixel=" + changed(newPixel, pixel), "step=" + changed(newStep, step));

// The run writes its progress whenever we have taken the last. If we stop, as Esc makes us, so does it.
heard = getTime();
while (!File.exists(folder + "status") && getTime() - heard < 60000) {
    if (File.exists(folder + "progress")) {
        share = parseFloat(File.openAsString(folder + "progress"));
        gone = File.delete(folder + "progress");
        heard = getTime();
        showStatus("Fast Deblur: " + round(100 * share) + "% done (Esc stops)");
        showProgress(share);
    }
    wait(100);
}
showProgress(1);

failure = "fastdeblur did not answer. If it has been moved, run 'fastdeblur fiji' again.";
if (File.exists(folder + "status")) {
    failure = String.trim(File.openAsString(folder + "status"));
    said = String.trim(File.openAsString(folder + "messages"));
    if (said != "") print("Fast Deblur: " + title + "\n" + said);
}
if (failure == "") {
    open(folder + "out.tif");
    rename("Deblurred " + title);
    Stack.getDimensions(columns, rows, channels, slices, frames);
    for (n = channels; n > 0; n--) {
        Stack.setPosition(n, slice, frame);
        resetMinAndMax();
    }
}
files = getFileList(folder);
for (n = 0; n < files.length; n++) gone = File.delete(folder + files[n]);
gone = File.delete(folder);
if (failure != "") exit("Fast Deblur failed.\n \n" + failure);
showStatus("Fast Deblur: done");

function inMicrometres(size) {
    if (unit == "nm") return "" + size / 1000;
    if (unit == "mm") return "" + size * 1000;
    if (startsWith(unit, "micro") || unit == "um" || unit == fromCharCode(181) + "m") return "" + size;
    return "";
}

function changed(answer, before) {
    if (answer == before) return "";
    return answer;
}

function kept(key, blank) {
    if (asking) return "" + call("ij.Prefs.get", "fastdeblur." + key, blank);
    return blank;
}

function keep(key, answer) {
    if (asking) call("ij.Prefs.set", "fastdeblur." + key, answer);
    return answer;
}
