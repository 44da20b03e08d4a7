name: fastdeblur
display_name: fastdeblur
categories: ["Image Processing", "IO"]
contributions:
  commands:
    - id: fastdeblur.widget
      title: Deblur
      python_name: fastdeblur.plugin.widget:DeblurWidget
    - id: fastdeblur.reader
      title: Open with fastdeblur
      python_name: fastdeblur.plugin.layers:reader_for
    - id: fastdeblur.sample
      title: A blurred field of cells
      python_name: fastdeblur.plugin.layers:sample
  widgets:
    - command: fastdeblur.widget
      display_name: Deblur
  sample_data:
    - command: fastdeblur.sample
      key: cells
      display_name: Blurred cells
  readers:
    - command: fastdeblur.reader
      accepts_directories: true
      filename_patterns:
        ["*.tif", "*.tiff", "*.btf", "*.tf8", "*.lsm", "*.stk", "*.fits", "*.fit", "*.fts", "*.fits.gz",
         "*.fit.gz", "*.fts.gz", "*.fz", "*.png", "*.jpg", "*.jpeg", "*.zarr", "*.npy", "*.txt", "*.csv", "*.tsv",
         "*.dat", "*.asc", "*.nd2", "*.czi", "*.lif", "*.oib", "*.oif", "*.dv", "*.r3d", "*.ims", "*.xisf",
         "*.ser", "*.avi", "*.cr2", "*.cr3", "*.nef", "*.arw", "*.dng", "*.raf", "*.orf", "*.rw2", "*.pef",
         "*.nii", "*.nii.gz", "*.mrc", "*.mrcs", "*.map", "*.map.gz", "*.mrc.gz", "*.rec", "*.st", "*.ali"]
